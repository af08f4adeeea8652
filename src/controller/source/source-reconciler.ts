import { deepEqual } from "../../base/digest.ts";
import { describeError, formatFinding, Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { readTrailers, requestedStrategy } from "../../journal/message.ts";
import type { BranchHead } from "../../journal/port.ts";
import type { DeclaredObject, Source } from "../../source/port.ts";
import { RemoteUnavailable } from "../../source/remote/port.ts";
import type { SyncRequest } from "../../sync/port.ts";
import { PRUNE_TRAILER } from "../../sync/prune/guard.ts";
import { type SessionContext, timed } from "../context.ts";
import type { CommitRejection } from "../outbox/sync-status.ts";
import { ControllerTask } from "../task.ts";
import type { HistoryReader } from "./history-reader.ts";
import { withLastSettings } from "./last-settings.ts";
import { RemoteRefresher } from "./remote-refresher.ts";
import { skippedCommits, type ValidatedRevision } from "./watched-branch.ts";

/** After this many failures to accept a revert, later commits are considered anyway, since one may fix the cause. */
const MAX_REVERT_ATTEMPTS = 5;
/** How long a commit may be unreadable, such as while a chart server is down, before the status reports it. */
const UNREADABLE_MS = 60_000;

/** Whether a commit that was read again gives what it gave before. */
function isSameSource(before: Source, after: Source): boolean {
  if (before === after) return true;
  const rest = ({ findings, policies, providers, channels, units, settings }: Source): unknown[] => [
    findings,
    settings,
    ...[policies, providers, channels, units].map((map) => [...(map ?? [])]),
  ];
  const isUnchanged = ([key, { object, origin }]: [string, DeclaredObject]): boolean =>
    deepEqual(object, before.objects.get(key)?.object) && deepEqual(origin, before.objects.get(key)?.origin);
  return (
    before.objects.size === after.objects.size &&
    [...after.objects].every(isUnchanged) &&
    deepEqual(rest(before), rest(after))
  );
}

/** The last accepted commit, with the task that syncs it. */
interface ActiveRevision {
  request: SyncRequest;
  syncTask: ControllerTask;
  stop: AbortController;
  synced: boolean;
}

/**
 * Polls the watched branch, accepts or rejects its head, and pushes reverts to it. One task does all of that, so that
 * no other commit can be accepted between pushing a revert and accepting it. Each accepted commit is synced by a task
 * of its own, so a newer commit never waits for an older sync.
 */
export class SourceReconciler {
  readonly #context: SessionContext;
  readonly #history: HistoryReader;
  readonly #onStatusChange: () => void;
  readonly pollTask: ControllerTask;
  readonly refresher: RemoteRefresher;
  #active: ActiveRevision | undefined;
  /** True from the start of `#accept` until it has succeeded, which may take several attempts. */
  #accepting = false;
  /** True once it is certain that there is no good commit to apply. */
  #hasNoGoodCommit = false;
  /** True once the head has been accepted or rejected. */
  #headDecided = false;
  #hasCheckedValues = false;
  /** The last read of the active commit, once it is known to have changed nothing. */
  #unchanged: ValidatedRevision | undefined;
  #unreadable: { revision: string; sinceMs: number } | undefined;
  /** Gives the next poll a head that was fetched a moment ago, which saves it a fetch. */
  #prefetchedHead: (() => Promise<BranchHead>) | undefined;
  rejection: CommitRejection | undefined;
  polledMs: number | undefined;

  /** `changed` is called whenever the sync status may have changed. */
  constructor(
    context: SessionContext,
    history: HistoryReader,
    firstHead: () => Promise<BranchHead>,
    onStatusChange: () => void,
  ) {
    this.#context = context;
    this.#history = history;
    this.#prefetchedHead = firstHead;
    this.#onStatusChange = onStatusChange;
    this.pollTask = new ControllerTask({
      ...context,
      description: "follow the watched branch",
      run: () => this.#reconcile(),
    });
    this.refresher = new RemoteRefresher(context, {
      source: () => this.source,
      readAgain: () => this.pollTask.enqueue(),
    });
  }

  get source(): Source | undefined {
    return this.#active?.request.source;
  }

  get syncTask(): ControllerTask | undefined {
    return this.#active?.syncTask;
  }

  /** Whether the engine's report and `rejection` together describe the head of the branch. */
  get isUpToDate(): boolean {
    if (this.#accepting || !this.#headDecided) return false;
    return this.#active ? this.#active.synced : this.#hasNoGoodCommit;
  }

  stop(): void {
    this.#active?.stop.abort();
  }

  /** A step that fails, such as a revert that cannot be rendered, must not keep the later steps from running. */
  async #reconcile(): Promise<void> {
    const { branch, signal } = this.#context;
    if (!this.#hasCheckedValues) await branch.dropOutdatedValues(signal);
    this.#hasCheckedValues = true;
    const failures: unknown[] = [];
    for (const step of [
      () => this.#pushReverts(),
      () => branch.refresh(signal),
      () => this.#poll(),
      () => this.#restoreLastGoodCommit(),
      () => this.#acceptLeftOutWorkloads(),
    ]) {
      this.#context.signal.throwIfAborted();
      await step().catch((error) => failures.push(error));
    }
    this.#history.clearCache();
    this.refresher.schedule();
    this.#hasNoGoodCommit = !this.#active && failures.length === 0;
    if (this.#hasNoGoodCommit) this.#onStatusChange();
    if (failures.length > 0) throw failures[0];
  }

  async #pushReverts(): Promise<void> {
    const { branch, releases, saved, signal, log } = this.#context;
    await this.#acceptPushedRevert();
    let unavailable: RemoteUnavailable | undefined;
    for (const request of releases.pendingReverts()) {
      this.#prefetchedHead = undefined;
      const { journal } = await branch.access(signal);
      const outcome = await timed(this.#context, "push", () => journal.pushRevert(request, signal)).catch((error) => {
        // A revert that waits for a remote source must not hold up those of other workloads.
        if (!(error instanceof RemoteUnavailable)) throw error;
        unavailable ??= error;
      });
      if (!outcome) continue;
      if (outcome.result === "reverted") saved.update({ revert: outcome.revision });
      await saved.save(signal);
      await releases.recordRevertOutcome(request, outcome);
      log.info({ release: request.release, ...outcome }, `${request.subject}: ${outcome.result}`);
      await this.#acceptPushedRevert();
    }
    if (unavailable) throw unavailable;
  }

  /**
   * Releases must see the revert as a commit of its own, or pushing the failed version again would look like no change.
   */
  async #acceptPushedRevert(): Promise<void> {
    const { branch, saved, signal } = this.#context;
    const { revert, admitted } = saved.state;
    if (!revert) return;
    this.#prefetchedHead = undefined;
    const { repository } = await branch.access(signal);
    const head = await branch.head(signal);
    const isAlreadyPast =
      admitted && admitted.revision !== revert && (await repository.contains(admitted.revision, revert, signal));
    if (!isAlreadyPast && !head.untrusted && (await repository.contains(head.revision, revert, signal))) {
      await this.#acceptOrReject({ revision: revert });
    }
    this.#prefetchedHead = async () => head;
    saved.update({ revert: undefined });
    await saved.save(signal);
  }

  async #poll(): Promise<void> {
    const { branch, clock, saved, signal } = this.#context;
    if (saved.state.revert && (this.pollTask.failure?.count ?? 0) < MAX_REVERT_ATTEMPTS) return;
    const prefetchedHead = this.#prefetchedHead;
    this.#prefetchedHead = undefined;
    const head = await timed(this.#context, "poll", () => prefetchedHead?.() ?? branch.head(signal));
    this.polledMs = clock.now();
    await this.#acceptOrReject(head);
  }

  /** After a restart, makes the last good commit active again if the head was rejected or could not be fetched. */
  async #restoreLastGoodCommit(): Promise<void> {
    if (this.#active && !this.#accepting) return;
    const { branch, saved, signal } = this.#context;
    const revision =
      saved.state.admitted?.revision ??
      (this.rejection && (await branch.lastPublishedRevision(this.rejection.revision, signal)));
    if (!revision) return;
    const validated = await branch.validate({ revision }, signal);
    if ("source" in validated) await this.#accept(revision, validated.source);
  }

  /** Accepts the active commit again, for a workload whose takeover has finished or whose error may be over. */
  async #acceptLeftOutWorkloads(): Promise<void> {
    const { releases, takeovers, clock } = this.#context;
    const request = this.#active?.request;
    if (!request || this.#accepting) return;
    const isRetryDue = (releases.acceptAgainAtMs() ?? Number.POSITIVE_INFINITY) <= clock.now();
    if (takeovers.hasFreedWorkload || isRetryDue) await this.#accept(request.revision, request.source);
    const retryAtMs = releases.acceptAgainAtMs();
    if (retryAtMs !== undefined) this.pollTask.enqueueAfter(retryAtMs - clock.now());
  }

  async #acceptOrReject(head: BranchHead): Promise<void> {
    const { log, saved } = this.#context;
    const active = this.#accepting ? undefined : this.#active?.request;
    const isActive = head.revision === active?.revision;
    // The active commit was checked when it was accepted, but what it is rendered with may have changed since.
    const validated = await this.#validate(isActive ? { revision: head.revision } : head);
    if ("errors" in validated) return this.#setRejection(validated);
    const isUnchanged =
      isActive &&
      (validated === this.#unchanged ||
        isSameSource(active.source, withLastSettings(validated.source, saved.state.settings)));
    this.#unchanged = isUnchanged ? validated : undefined;
    if (isUnchanged) return this.#setRejection(undefined);
    await this.#accept(head.revision, validated.source);
    this.#setRejection(undefined);
    for (const finding of validated.source.findings) {
      log[finding.severity === "warning" ? "warn" : "debug"]({ revision: head.revision }, formatFinding(finding));
    }
  }

  async #validate(head: BranchHead): Promise<ValidatedRevision> {
    const { branch, clock, signal } = this.#context;
    const { revision } = head;
    try {
      return await branch.validate(head, signal);
    } catch (error) {
      if (this.#unreadable?.revision !== revision) this.#unreadable = { revision, sinceMs: clock.now() };
      if (error instanceof Problem && clock.now() - this.#unreadable.sinceMs >= UNREADABLE_MS) {
        this.#setRejection({
          revision,
          errors: [`the commit cannot be read, and Belay keeps trying: ${describeError(error)}`],
        });
      }
      throw error;
    }
  }

  #setRejection(rejection: CommitRejection | undefined): void {
    if (this.#headDecided && deepEqual(rejection, this.rejection)) return;
    this.#headDecided = true;
    this.rejection = rejection;
    this.#onStatusChange();
  }

  async #accept(revision: string, asRead: Source): Promise<void> {
    const { branch, releases, takeovers, saved, signal, log } = this.#context;
    const source = withLastSettings(asRead, saved.state.settings);
    const before = saved.state.admitted;
    const alreadySaved = before?.revision === revision ? before : undefined;
    const previous = alreadySaved ? alreadySaved.previous : before?.revision;
    const commits = await branch.commitsSince(previous, revision, signal);
    // Prune confirmations are carried over from the previous commit if no sync has acted on them yet.
    const carriedOver = before && saved.state.logged?.applied !== before.revision ? before.confirmed : [];
    const fromTrailers = commits.flatMap(({ message }) => readTrailers(message)(PRUNE_TRAILER));
    const confirmed = alreadySaved?.confirmed ?? [...new Set([...carriedOver, ...fromTrailers])];
    await branch.saveGenerated(signal);
    this.#accepting = true;
    // The commit is saved first, so that a restart never falls back to one older than the releases have seen.
    if (!alreadySaved) saved.update({ admitted: { revision, previous, confirmed }, branch: branch.name });
    const settings = source.hasSettings ? source.settings : undefined;
    if (!deepEqual(settings, saved.state.settings)) saved.update({ settings });
    await saved.save(signal);
    this.#history.clearCache();
    // A version that a remote source brought later is not the work of these commits, so their trailers do not apply.
    const { logged } = saved.state;
    const hasSourceMoved = logged?.applied === revision && !deepEqual(logged.sources, source.remotes);
    const between = hasSourceMoved ? [] : skippedCommits(revision, commits);
    const requested = requestedStrategy(hasSourceMoved ? [] : commits);
    await takeovers.whileAccepting(source, (visible) =>
      releases.acceptRevision({ revision, source: visible, previous, between, requested }),
    );
    signal.throwIfAborted();
    this.#accepting = false;
    log.debug({ revision }, `accepted commit ${shortRevision(revision)}`);
    const synced = saved.state.logged?.applied;
    const lastSynced = async (): Promise<Source | undefined> =>
      synced === revision ? source : synced ? branch.sourceAt(revision, synced, signal) : undefined;
    this.#activate({ revision, source, confirmed, previous: lastSynced });
  }

  #activate(request: SyncRequest): void {
    const { engine, releases } = this.#context;
    this.stop();
    const stop = new AbortController();
    const run = async (): Promise<void> => {
      await timed(this.#context, "sync", () => engine.sync(request));
      if (stop.signal.aborted || this.#accepting || active.synced) return;
      active.synced = true;
      releases.markSynced();
      this.#onStatusChange();
    };
    const syncTask = new ControllerTask({
      ...this.#context,
      signal: stop.signal,
      description: `sync ${shortRevision(request.revision)}`,
      run,
    });
    const active: ActiveRevision = { request, syncTask, stop, synced: false };
    this.#active = active;
    syncTask.enqueue();
  }
}
