import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { withTimeout } from "../base/timeout.ts";
import type { ReadSecret } from "../cluster/secrets.ts";
import type { Source } from "../source/port.ts";
import { Alerter } from "./alerter.ts";
import { type Forge, ForgeReporter } from "./forge-reporter.ts";
import { httpTransport, type Transport } from "./http.ts";
import { linksOf } from "./links.ts";
import type { Notifier } from "./port.ts";

export interface NotifierOptions {
  instance: string;
  /** The watched branch. */
  branch: string;
  /** Used to build links to commits when no forge is configured. */
  repositoryUrl?: string;
  /** The dashboard's URL. */
  publicUrl?: string;
  forge?: Forge;
  /** The accepted commit, which declares the alert channels. */
  source(): Source | undefined;
  readSecret: ReadSecret;
  clock: Clock;
  log: Log;
  /** The HTTP transport for alerts. Tests replace the default. */
  transport?: Transport;
}

const FLUSH_MS = 15_000;

export function createNotifier(options: NotifierOptions): Notifier {
  const { forge, repositoryUrl, clock, log, transport = httpTransport(clock) } = options;
  const links = forge?.links ?? (repositoryUrl ? linksOf(repositoryUrl) : undefined);
  let active: { alerter: Alerter; reporter: ForgeReporter | undefined; signal: AbortSignal } | undefined;

  return {
    start(statuses, signal) {
      if (signal.aborted) return;
      const alerter = new Alerter({ ...options, links, transport, signal });
      active = { alerter, reporter: forge && new ForgeReporter({ ...options, forge, signal }), signal };
      active.reporter?.start(statuses);
      signal.addEventListener("abort", () => {
        active = undefined;
        alerter.stopWaiting();
      });
    },
    status(workload, status) {
      active?.reporter?.status(workload, status);
      active?.alerter.status(workload, status);
    },
    entry: (entry) => active?.alerter.entry(entry),
    sync(entry) {
      active?.reporter?.sync(entry.status);
      active?.alerter.sync(entry);
    },
    propose: async (proposal) => active?.reporter?.propose(proposal),
    async flush() {
      if (!active) return;
      const { alerter, reporter, signal } = active;
      alerter.stopWaiting();
      const timeoutError = new Error("some alerts or commit statuses were not delivered");
      await withTimeout({ clock, signal, timeoutMs: FLUSH_MS, timeoutError }, () =>
        Promise.all([alerter.idle(), reporter?.idle()]),
      ).catch(() => log.warn(timeoutError.message));
    },
  };
}
