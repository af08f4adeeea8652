import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { withTimeout } from "../base/timeout.ts";
import { shortName } from "../base/workload-id.ts";
import { oneLine } from "../journal/message.ts";
import { revertBranchPrefix } from "../journal/paths.ts";
import type { RevertProposal, SyncStatus } from "../journal/port.ts";
import type { WorkloadStatus } from "../release/model/report.ts";
import { type CommitStates, changedStates, syncCommitStates, workloadCommitStates } from "./commit-statuses.ts";
import { DeliveryQueue, type QueueLimits } from "./delivery-queue.ts";
import { codeBlock, escapeLine } from "./escape.ts";
import type { ForgeApi } from "./forges/adapter.ts";
import type { ForgeLinks } from "./links.ts";

export interface Forge {
  api: ForgeApi;
  links: ForgeLinks;
}

export interface ForgeReporterOptions {
  forge: Forge;
  instance: string;
  branch: string;
  /** Where the dashboard is, for a status to link to. */
  publicUrl?: string;
  clock: Clock;
  log: Log;
  signal: AbortSignal;
}

/** Forges ask for a second between requests that write. */
const QUEUE_LIMITS: QueueLimits = { gapMs: 1000, retryForMs: 86_400_000, maxQueued: 5000, ordered: false };
/** An ending this recent may have gone untold when the last process stopped. */
const RECENT_MS = 15 * 60_000;
const PROPOSE_WAIT_MS = 10_000;

/** The side branch, for as long as the watched branch holds the version that it reverts. */
function proposedBranch(status: WorkloadStatus | undefined): string | undefined {
  return status?.phase === "quarantined" && status.revert?.result === "proposed" ? status.revert.branch : undefined;
}

/**
 * Keeps a forge's commit statuses and revert pull requests equal to what the statuses say. It works from state
 * and not from events, so a new process puts right whatever the last one left undone.
 */
export class ForgeReporter {
  readonly #options: ForgeReporterOptions;
  readonly #queue: DeliveryQueue;
  /** By context. */
  readonly #reported = new Map<string, CommitStates>();
  /** The side branch of each workload that has one. */
  readonly #proposed = new Map<string, string>();
  /** Side branches that have been pushed, and that no status names yet. */
  readonly #justPushed = new Set<string>();

  constructor(options: ForgeReporterOptions) {
    this.#options = options;
    this.#queue = new DeliveryQueue(QUEUE_LIMITS, options);
  }

  start(statuses: readonly WorkloadStatus[]): void {
    for (const status of statuses) this.status(status.workload, status);
    this.#closeObsolete();
  }

  idle(): Promise<void> {
    return this.#queue.idle();
  }

  status(workload: string, status: WorkloadStatus | undefined): void {
    const { instance, clock } = this.#options;
    const context = `belay/${instance}/${workload}`;
    const now = status ? workloadCommitStates(status) : new Map();
    const old = status?.last && clock.now() - Date.parse(status.last.endedAt) > RECENT_MS;
    if (old && !this.#reported.has(context))
      this.#reported.set(context, new Map([...now].filter(([, { state }]) => state !== "pending")));
    this.#report(context, now);
    if (!status) this.#reported.delete(context);
    this.#reconcilePullRequest(workload, status);
  }

  sync(status: SyncStatus): void {
    this.#report(`belay/${this.#options.instance}`, syncCommitStates(status));
  }

  propose(proposal: RevertProposal): Promise<string | undefined> {
    const { clock, signal } = this.#options;
    this.#justPushed.add(proposal.branch);
    const deadline = { clock, signal, timeoutMs: PROPOSE_WAIT_MS, timeoutError: new Error("the forge is slow") };
    return withTimeout(deadline, () => new Promise<string>((opened) => this.#openPullRequest(proposal, opened))).catch(
      () => undefined,
    );
  }

  #report(context: string, now: CommitStates): void {
    const { forge, branch, publicUrl } = this.#options;
    for (const [revision, { state, description }] of changedStates(this.#reported.get(context) ?? new Map(), now)) {
      const url = publicUrl ?? forge.links.commit(revision);
      const status = { revision, branch, context, state, description: oneLine(description), url };
      this.#queue.add({
        key: `${context} ${revision}`,
        what: `set the commit status ${context}`,
        urgent: state === "failure",
        send: (signal) => forge.api.setStatus(status, signal),
      });
    }
    this.#reported.set(context, now);
  }

  #reconcilePullRequest(workload: string, status: WorkloadStatus | undefined): void {
    const [before, now] = [this.#proposed.get(workload), proposedBranch(status)];
    const named = status?.revert?.result === "proposed" ? status.revert.branch : undefined;
    const wasFresh = named !== undefined && this.#justPushed.delete(named);
    const known = now !== undefined && [...this.#proposed.values()].includes(now);
    if (now) this.#proposed.set(workload, now);
    else this.#proposed.delete(workload);
    if ((before && before !== now) || (wasFresh && !now)) this.#closeObsolete();
    if (!status || !now || known || wasFresh) return;
    const title = `${shortName(workload)}: revert ${status.wanted?.images.join(", ") ?? "the failed version"}`;
    const body = [status.message, ...(status.last?.checks ?? []).map(({ summary }) => summary)].join("\n");
    this.#openPullRequest({ branch: now, base: this.#options.branch, title, body });
  }

  #isWanted(branch: string): boolean {
    return this.#justPushed.has(branch) || [...this.#proposed.values()].includes(branch);
  }

  /** One that a person has closed is not opened again. */
  #openPullRequest({ branch, base, title, body }: RevertProposal, opened?: (url: string) => void): void {
    const { api } = this.#options.forge;
    const lead = `The cluster is back on its stable version, and ${base} still holds the one that failed. Merging this makes them agree.`;
    const proposal = { branch, base, title: escapeLine(title, 200), body: `${lead}\n\n${codeBlock(body, 20_000)}\n` };
    this.#queue.add({
      key: `open ${branch}`,
      what: `open a pull request for ${branch}`,
      urgent: true,
      send: async (signal) => {
        if (!this.#isWanted(branch)) return;
        const pull =
          (await api.findPullRequest(branch, base, signal)) ?? (await api.createPullRequest(proposal, signal));
        opened?.(pull.url);
      },
    });
  }

  #closeObsolete(): void {
    const { forge, instance, branch: base } = this.#options;
    this.#queue.add({
      key: "close",
      what: "close the pull requests of overtaken reverts",
      send: async (signal) => {
        for (const pull of await forge.api.openPullRequests(base, signal)) {
          if (!pull.branch.startsWith(revertBranchPrefix(instance)) || this.#isWanted(pull.branch)) continue;
          await forge.api.closePullRequest(
            pull,
            "Closed by Belay: the version that this reverts is no longer held back.",
            signal,
          );
        }
      },
    });
  }
}
