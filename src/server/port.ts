import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import type { Controller } from "../controller/port.ts";
import type { ForgeLinks } from "../notify/links.ts";
import type { ListenAddress } from "./address.ts";

export interface ServerSettings {
  listen: ListenAddress;
  publicUrl?: string;
  /** It is shown, so it must hold no credentials. */
  repositoryUrl?: string;
  /** By default worked out from `repositoryUrl`. */
  links?: ForgeLinks;
  /** Reread when it changes, as is the next. */
  tokensFile?: string;
  webhookSecretFile?: string;
  /** The dashboard's bundle. By default the one that the build puts beside the code. */
  dashboardDir?: string;
}

export interface ServerOptions extends ServerSettings {
  controller: Controller;
  clock: Clock;
  log: Log;
}

export interface RunningServer {
  /** With the port that was bound. */
  url: string;
  /** Ends open connections too. */
  close(): Promise<void>;
}
