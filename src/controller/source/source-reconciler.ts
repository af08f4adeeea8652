import { deepEqual } from "../../base/digest.ts";
import { describeError, formatFinding, Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { readTrailers, requestedStrategy } from "../../journal/message.ts";
import type { BranchHead } from "../../journal/port.ts";
import type { Source } from "../../source/port.ts";
import type { SyncRequest } from "../../sync/port.ts";
import { PRUNE_TRAILER } from "../../sync/prune/guard.ts";
import { type SessionContext, timed } from "../context.ts";
import type { CommitRejection } from "../outbox/sync-status.ts";
import { ControllerTask } from "../task.ts";
import type { HistoryReader } from "./history-reader.ts";
import { skippedCommits, type ValidatedRevision } from "./watched-branch.ts";

/** How often a revert's admission may fail before later commits, which may be the cure, are let past it. */
const MAX_REVERT_ATTEMPTS = 5;
/** How long a commit may be unreadable, say for a chart server that is down, before the status says so. */
const UNREADABLE_MS = 60_000;

/** An admitted commit, with the job that syncs it. */
interface ActiveRevision {
  request: SyncRequest;
  worker: ControllerTask;
  stop: AbortController;
  synced: boolean;
}

/**
 * Takes commits from the watched branch into force, and gives it reverts. One job does both, so that no commit can
 * slip in between a revert and its admission. Syncing is a job of its own, which a newer commit never waits for.
 */
export class SourceReconciler {
  readonly #context: SessionContext;
  readonly #memory: HistoryReader;
  readonly #changed: () => void;
  readonly pollTask: ControllerTask;
  #inForce: ActiveRevision | undefined;
  /** Set from when `admit` is called until it has succeeded. */
  #admitting = false;
  /** Set once it is certain that no good commit can be put in force. */
  #nothingGood = false;
  /** Set once the head has been admitted or refused. */
  #judged = false;
  #unreadable: { revision: string; sinceMs: number } | undefined;
  #fetched: BranchHead | undefined;
  rejection: CommitRejection | undefined;
  polledMs: number | undefined;

  /** `fetched` is a head that was polled a moment ago. `changed` is called when the sync status may be new. */
  constructor(context: SessionContext, memory: HistoryReader, fetched: BranchHead | undefined, changed: () => void) {
    this.#context = context;
    this.#memory = memory;
    this.#fetched = fetched;
    this.#changed = changed;
    this.pollTask = new ControllerTask({ ...context, task: "follow the watched branch", pass: () => this.#pass() });
  }

  get source(): Source | undefined {
    return this.#inForce?.request.source;
  }

  get syncTask(): ControllerTask | undefined {
    return this.#inForce?.worker;
  }

  /** Whether the engine's report and `refusal` together describe the head. */
  get isUpToDate(): boolean {
    if (this.#admitting || !this.#judged) return false;
    return this.#inForce ? this.#inForce.synced : this.#nothingGood;
  }

  stop(): void {
    this.#inForce?.stop.abort();
  }

  /** A step that fails, such as a revert that cannot be rendered, must not keep the others from their turn. */
  async #pass(): Promise<void> {
    const failures: unknown[] = [];
    for (const step of [() => this.#revert(), () => this.#poll(), () => this.#restore(), () => this.#readmit()]) {
      this.#context.signal.throwIfAborted();
      await step().catch((error) => failures.push(error));
    }
    this.#memory.clearCache();
    this.#nothingGood = !this.#inForce && failures.length === 0;
    if (this.#nothingGood) this.#changed();
    if (failures.length > 0) throw failures[0];
  }

  async #revert(): Promise<void> {
    const { branch, releases, saved, signal, log } = this.#context;
    await this.#admitRevert();
    for (const request of releases.pendingReverts()) {
      this.#fetched = undefined;
      const { journal } = await branch.access(signal);
      const outcome = await timed(this.#context, "push", () => journal.pushRevert(request, signal));
      if (outcome.result === "reverted") saved.update({ revert: outcome.revision });
      await saved.save(signal);
      await releases.recordRevertOutcome(request, outcome);
      log.info({ release: request.release, ...outcome }, `${request.subject}: ${outcome.result}`);
      await this.#admitRevert();
    }
  }

  /** Releases must see the branch without the failed version, or committing it again would look like no change. */
  async #admitRevert(): Promise<void> {
    const { branch, saved, signal } = this.#context;
    const { revert, admitted } = saved.state;
    if (!revert) return;
    const { repository } = await branch.access(signal);
    const head = await branch.head(signal);
    const passed =
      admitted && admitted.revision !== revert && (await repository.contains(admitted.revision, revert, signal));
    if (!passed && !head.untrusted && (await repository.contains(head.revision, revert, signal))) {
      await this.#consider({ revision: revert });
    }
    this.#fetched = head;
    saved.update({ revert: undefined });
    await saved.save(signal);
  }

  async #poll(): Promise<void> {
    const { branch, clock, saved, signal } = this.#context;
    if (saved.state.revert && (this.pollTask.failure?.count ?? 0) < MAX_REVERT_ATTEMPTS) return;
    const fetched = this.#fetched;
    this.#fetched = undefined;
    const head = await timed(this.#context, "poll", async () => fetched ?? branch.head(signal));
    this.polledMs = clock.now();
    await this.#consider(head);
  }

  /** After a restart the last good commit comes back into force, though the head is refused or out of reach. */
  async #restore(): Promise<void> {
    if (this.#inForce && !this.#admitting) return;
    const { branch, saved, signal } = this.#context;
    const revision =
      saved.state.admitted?.revision ??
      (this.rejection && (await branch.lastPublishedRevision(this.rejection.revision, signal)));
    if (!revision) return;
    const examined = await branch.validate({ revision }, signal);
    if ("source" in examined) await this.#admit(revision, examined.source);
  }

  /** A workload that has been taken over joins the commit in force. */
  async #readmit(): Promise<void> {
    const request = this.#inForce?.request;
    if (request && !this.#admitting && this.#context.takeovers.hasFreedWorkload)
      await this.#admit(request.revision, request.source);
  }

  async #consider(head: BranchHead): Promise<void> {
    const { log } = this.#context;
    if (head.revision === this.#inForce?.request.revision && !this.#admitting) return this.#refuse(undefined);
    const examined = await this.#examine(head);
    if ("errors" in examined) return this.#refuse(examined);
    await this.#admit(head.revision, examined.source);
    this.#refuse(undefined);
    for (const finding of examined.source.findings) {
      log[finding.severity === "warning" ? "warn" : "debug"]({ revision: head.revision }, formatFinding(finding));
    }
  }

  async #examine(head: BranchHead): Promise<ValidatedRevision> {
    const { branch, clock, signal } = this.#context;
    const { revision } = head;
    try {
      return await branch.validate(head, signal);
    } catch (error) {
      if (this.#unreadable?.revision !== revision) this.#unreadable = { revision, sinceMs: clock.now() };
      if (error instanceof Problem && clock.now() - this.#unreadable.sinceMs >= UNREADABLE_MS) {
        this.#refuse({ revision, errors: [`it cannot be read, and is being tried again: ${describeError(error)}`] });
      }
      throw error;
    }
  }

  #refuse(refusal: CommitRejection | undefined): void {
    if (this.#judged && deepEqual(refusal, this.rejection)) return;
    this.#judged = true;
    this.rejection = refusal;
    this.#changed();
  }

  async #admit(revision: string, source: Source): Promise<void> {
    const { branch, releases, takeovers, saved, signal, log } = this.#context;
    const before = saved.state.admitted;
    const known = before?.revision === revision ? before : undefined;
    const previous = known ? known.previous : before?.revision;
    const commits = await branch.commitsSince(previous, revision, signal);
    const unseen = before && saved.state.logged?.applied !== before.revision ? before.confirmed : [];
    const asked = commits.flatMap(({ message }) => readTrailers(message)(PRUNE_TRAILER));
    const confirmed = known?.confirmed ?? [...new Set([...unseen, ...asked])];
    this.#admitting = true;
    // Saved first, so that a restart never falls back to a commit older than the one that releases know.
    if (!known) saved.update({ admitted: { revision, previous, confirmed }, branch: branch.name });
    await saved.save(signal);
    this.#memory.clearCache();
    const between = skippedCommits(revision, commits);
    const requested = requestedStrategy(commits);
    await takeovers.whileAccepting(source, (visible) =>
      releases.acceptRevision({ revision, source: visible, previous, between, requested }),
    );
    signal.throwIfAborted();
    this.#admitting = false;
    log.debug({ revision }, `admitted ${shortRevision(revision)}`);
    this.#putInForce({ revision, source, confirmed });
  }

  #putInForce(request: SyncRequest): void {
    const { engine, releases } = this.#context;
    this.stop();
    const stop = new AbortController();
    const pass = async (): Promise<void> => {
      await timed(this.#context, "sync", () => engine.sync(request));
      if (stop.signal.aborted || this.#admitting || inForce.synced) return;
      inForce.synced = true;
      releases.markSynced();
      this.#changed();
    };
    const worker = new ControllerTask({
      ...this.#context,
      signal: stop.signal,
      task: `sync ${shortRevision(request.revision)}`,
      pass,
    });
    const inForce: ActiveRevision = { request, worker, stop, synced: false };
    this.#inForce = inForce;
    worker.enqueue();
  }
}
