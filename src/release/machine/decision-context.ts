import { deepEqual } from "../../base/digest.ts";
import { toMs } from "../../base/duration.ts";
import { specOf } from "../../base/pod-template.ts";
import { asSentence } from "../../base/text.ts";
import type { Policy } from "../../policy/schema/rollout.ts";
import type { AsyncCall, CallResults, Observed } from "../model/observed.ts";
import type { DesiredState, PhaseName, Release, WorkloadRecord } from "../model/record.ts";
import { versionLabel } from "../model/wording.ts";
import { type PodView, podViewOf } from "../workloads/pod-view.ts";
import { type LogEvent, withLogEntry } from "./status.ts";

function changes<T extends object>(value: T, fields: Partial<T>): boolean {
  return (Object.keys(fields) as (keyof T)[]).some((field) => !deepEqual(value[field], fields[field]));
}

/** One decision in the making. It replaces the record's parts and never changes them, so deciding stays pure. */
export class DecisionContext {
  /** As it was saved, and as the cluster was made to match. */
  readonly before: WorkloadRecord;
  record: WorkloadRecord;
  readonly observed: Observed;
  readonly calls: AsyncCall[] = [];
  requeueAtMs: number | undefined;
  /** What the release was found to be waiting for. */
  waiting: Release["waiting"];
  /** The phase in which it made, or wanted to make, a move that is paced. */
  throttledPhase: PhaseName | undefined;
  #desiredChanged = false;
  #view: { of: Release; view: PodView } | undefined;

  constructor(record: WorkloadRecord, seen: Observed) {
    this.before = record;
    this.record = record;
    this.observed = seen;
  }

  get release(): Release {
    if (!this.record.release) throw new Error("no release is running");
    return this.record.release;
  }

  get policy(): Policy {
    return this.record.declared.policy;
  }

  get view(): PodView {
    if (this.#view?.of !== this.release)
      this.#view = { of: this.release, view: podViewOf(this.release, this.observed) };
    return this.#view.view;
  }

  /** The new version, as the log names it. */
  get label(): string {
    return versionLabel(this.release.version, this.record.stable);
  }

  /** Whether the cluster has the posture. What was seen says nothing of a posture set in this turn. */
  get applied(): boolean {
    return this.observed.applied && !this.#desiredChanged;
  }

  /** Whether traffic goes where the posture says, though a write to the workload or its config may be refused. */
  get trafficApplied(): boolean {
    const { applied, rejectedWrites } = this.observed;
    return !this.#desiredChanged && (applied || (rejectedWrites?.every((part) => part === "workload") ?? false));
  }

  update(fields: Partial<Release>): void {
    if (changes(this.release, fields)) this.record = { ...this.record, release: { ...this.release, ...fields } };
  }

  /** Puts another release in place, or none. */
  replace(release: Release | undefined, fields: Partial<WorkloadRecord> = {}): void {
    this.record = { ...this.record, ...fields, release };
    this.waiting = undefined;
    this.#desiredChanged = true;
  }

  /** Asks for these parts of the posture, and tells whether the cluster has them. */
  setDesired(fields: Partial<DesiredState>): boolean {
    if (changes(this.release.posture, fields)) {
      this.update({ posture: { ...this.release.posture, ...fields } });
      this.#desiredChanged = true;
    }
    return this.applied;
  }

  /** Begins a phase or a stage, with no wait running. */
  enter(phase: PhaseName, fields: Partial<Release> = {}): void {
    this.update({ phase, timers: {}, progress: 0, waiting: undefined, ...fields });
    this.waiting = undefined;
  }

  log(happening: LogEvent): void {
    this.record = withLogEntry(this.record, this.observed.nowMs, happening);
  }

  /** The call's answer. Until there is one, the call is asked for. */
  call<Kind extends keyof CallResults>(call: AsyncCall & { kind: Kind }): CallResults[Kind] | undefined {
    const answer = this.observed.results.get(call.id) as CallResults[Kind] | undefined;
    if (answer === undefined && !this.calls.some(({ id }) => id === call.id)) this.calls.push(call);
    return answer;
  }

  /** Whether a costly move that is safe to put off may be made now. A way back is never put off. */
  requestSlot(): boolean {
    if (this.release.ending || this.release.undoing) return true;
    this.throttledPhase = this.release.phase;
    return !this.observed.throttled;
  }

  /** Whether that time has come. If not, the next turn is then at the latest. */
  reached(atMs: number): boolean {
    if (this.observed.nowMs >= atMs) return true;
    this.requeueAtMs = Math.min(this.requeueAtMs ?? atMs, atMs);
    return false;
  }

  /** When the named wait began, which is now if it has not. */
  since(timer: string): number {
    const beganMs = this.release.timers[timer] ?? this.observed.nowMs;
    this.update({ timers: { ...this.release.timers, [timer]: beganMs } });
    return beganMs;
  }

  waited(timer: string, durationMs: number): boolean {
    return durationMs === 0 || this.reached(this.since(timer) + durationMs);
  }

  cancel(timer: string): void {
    const { [timer]: _, ...timers } = this.release.timers;
    this.update({ timers });
  }

  /** Whether the named wait has outlasted the progress deadline, not counting time when Belay could not see. */
  overdue(timer: string, extraMs = 0): boolean {
    const sinceMs = Math.max(this.since(timer), this.observed.watchingSinceMs);
    return this.reached(sinceMs + toMs(this.policy.progressDeadline) + extraMs);
  }

  /** Whether the progress deadline has passed since this many pods were first ready, and could have been available. */
  stalled(ready: number): boolean {
    if (ready > this.release.progress) {
      this.update({ progress: ready });
      this.cancel("pods");
      this.cancel("grace");
    }
    if (this.#awaitsShutdown()) {
      this.cancel("pods");
      return false;
    }
    return this.overdue("pods", 1000 * (Number(specOf(this.release.workload).minReadySeconds) || 0));
  }

  /** A pod's replacement may have to wait until it has ended, for which it has the time that its template allows. */
  #awaitsShutdown(): boolean {
    const { touched, workload } = this.release;
    const ending = this.observed.pods.find(
      (pod) => pod.terminating && this.view.driver.owns(workload.metadata.name, pod),
    );
    return touched && ending !== undefined && !this.waited("grace", 1000 * (ending.graceSeconds ?? 0));
  }

  /** Notes what holds the release. With `tell`, the log gets an entry, once for that key. */
  wait(waiting: NonNullable<Release["waiting"]>, tell?: { key: string; what: string; quiet?: boolean }): false {
    this.waiting ??= waiting;
    if (tell && !this.release.told.includes(tell.key)) {
      this.update({ waiting, told: [...this.release.told, tell.key] });
      const lines = [asSentence(`${this.release.ending ? "The rollback" : this.label} waits: ${waiting.reason}`)];
      this.log({ event: "waiting", summary: `wait for ${tell.what}`, lines, quiet: tell.quiet });
    }
    return false;
  }
}
