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
  /** The dashboard's URL, which commit statuses link to. */
  publicUrl?: string;
  clock: Clock;
  log: Log;
  signal: AbortSignal;
}

/** Forges ask clients to leave a second between write requests. */
const QUEUE_LIMITS: QueueLimits = { gapMs: 1000, retryForMs: 86_400_000, maxQueued: 5000, ordered: false };
/**
 * The previous process may have stopped before it reported a release that ended this recently, so that release is
 * reported again.
 */
const RECENT_MS = 15 * 60_000;
const PROPOSE_WAIT_MS = 10_000;

/** The branch that holds the proposed revert, for as long as the watched branch still has the failed version. */
function proposedBranch(status: WorkloadStatus | undefined): string | undefined {
  return status?.phase === "quarantined" && status.revert?.result === "proposed" ? status.revert.branch : undefined;
}

/**
 * Keeps a forge's commit statuses and revert pull requests in line with the workload statuses. It reconciles from state
 * rather than from events, so a new process finishes whatever the previous one left undone.
 */
export class ForgeReporter {
  readonly #options: ForgeReporterOptions;
  readonly #queue: DeliveryQueue;
  /** The commit states last queued for the forge, keyed by status context. */
  readonly #reported = new Map<string, CommitStates>();
  /** The revert branch of each workload that has a proposed revert. */
  readonly #proposed = new Map<string, string>();
  /** Revert branches that have been pushed but do not appear in a workload status yet. */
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
    const endedLongAgo = status?.last && clock.now() - Date.parse(status.last.endedAt) > RECENT_MS;
    if (endedLongAgo && !this.#reported.has(context))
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
    const deadline = {
      clock,
      signal,
      timeoutMs: PROPOSE_WAIT_MS,
      timeoutError: new Error("the forge did not open the pull request in time"),
    };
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
    const wasJustPushed = named !== undefined && this.#justPushed.delete(named);
    const known = now !== undefined && [...this.#proposed.values()].includes(now);
    if (now) this.#proposed.set(workload, now);
    else this.#proposed.delete(workload);
    if ((before && before !== now) || (wasJustPushed && !now)) this.#closeObsolete();
    if (!status || !now || known || wasJustPushed) return;
    const title = `${shortName(workload)}: revert ${status.wanted?.images.join(", ") ?? "the failed version"}`;
    const body = [status.message, ...(status.last?.checks ?? []).map(({ summary }) => summary)].join("\n");
    this.#openPullRequest({ branch: now, base: this.#options.branch, title, body });
  }

  #isWanted(branch: string): boolean {
    return this.#justPushed.has(branch) || [...this.#proposed.values()].includes(branch);
  }

  /**
   * Opens a pull request unless the branch has ever had one, so that a pull request closed by a person stays closed.
   */
  #openPullRequest({ branch, base, title, body }: RevertProposal, opened?: (url: string) => void): void {
    const { api } = this.#options.forge;
    const intro = `Belay rolled the cluster back to the stable version, but ${base} still has the version that failed. Merge this to make ${base} match the cluster.`;
    const proposal = { branch, base, title: escapeLine(title, 200), body: `${intro}\n\n${codeBlock(body, 20_000)}\n` };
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

  /** Closes this instance's revert pull requests whose version is no longer quarantined. */
  #closeObsolete(): void {
    const { forge, instance, branch: base } = this.#options;
    this.#queue.add({
      key: "close",
      what: "close revert pull requests that are no longer needed",
      send: async (signal) => {
        for (const pull of await forge.api.openPullRequests(base, signal)) {
          if (!pull.branch.startsWith(revertBranchPrefix(instance)) || this.#isWanted(pull.branch)) continue;
          await forge.api.closePullRequest(
            pull,
            "Closed by Belay: the version that this reverts is no longer quarantined.",
            signal,
          );
        }
      },
    });
  }
}
