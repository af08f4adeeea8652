import type { Clock } from "../../base/clock.ts";
import { digest } from "../../base/digest.ts";
import type { RevertProposal } from "../../journal/port.ts";
import type { Transport } from "../http.ts";

export interface CommitStatus {
  revision: string;
  /** The branch that the commit is on. */
  branch: string;
  /** The name that distinguishes this status from others on the same commit. */
  context: string;
  state: "pending" | "success" | "failure" | "cancelled";
  description: string;
  url: string;
}

export interface PullRequest {
  number: number;
  branch: string;
  url: string;
}

/**
 * Every method throws a `DeliveryError` on failure. Pull requests from forks are never returned, because anyone can
 * give a fork's branch the name of a revert branch.
 */
export interface ForgeApi {
  setStatus(status: CommitStatus, signal: AbortSignal): Promise<void>;
  openPullRequests(base: string, signal: AbortSignal): Promise<PullRequest[]>;
  /** Finds the branch's pull request, whether it is open, merged or closed. */
  findPullRequest(branch: string, base: string, signal: AbortSignal): Promise<PullRequest | undefined>;
  createPullRequest(proposal: RevertProposal, signal: AbortSignal): Promise<PullRequest>;
  closePullRequest(pull: PullRequest, comment: string, signal: AbortSignal): Promise<void>;
  /** A current token for git fetches and pushes. Present only when Belay authenticates as a forge app. */
  gitToken?(signal?: AbortSignal): Promise<string>;
}

export interface ForgeConnection {
  /** The base URL of the forge's web pages, with no trailing slash. */
  site: string;
  /** `owner/name`, or a longer path on forges with nested groups. */
  project: string;
  /**
   * The API token or, when `appId` is set, the app's private key. It is read again for each call, so it can be rotated.
   */
  secret(): Promise<string>;
  username?: string;
  appId?: string;
  clock: Clock;
  transport: Transport;
}

/** A webhook's request. Header names are in lower case. */
export interface WebhookRequest {
  headers: Record<string, string | string[] | undefined>;
  body: Buffer;
}

export interface ForgeAdapter {
  /** The hostnames of the forge's hosted service. */
  hosts: readonly string[];
  supportsApps?: boolean;
  /** URL paths relative to the project's page. The commit id or branch name is appended. */
  paths: { commit: string; branch: string };
  connect(connection: ForgeConnection): ForgeApi;
  /** The header that carries a webhook's event type, and the values that mean a push. */
  pushEvents: { header: string; names: readonly string[] };
  isSigned(hook: WebhookRequest, secret: string): boolean;
}

/** Truncates a long name to `maxLength`, ending it with a hash so that different names stay different. */
export function shortenName(name: string, maxLength: number): string {
  return name.length <= maxLength ? name : `${name.slice(0, maxLength - 17)}-${digest(name)}`;
}

export const encodePath = (path: string): string => path.split("/").map(encodeURIComponent).join("/");
