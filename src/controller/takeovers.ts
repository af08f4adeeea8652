import { describeRef, type KubeObject, keyOf, refKey } from "../base/object.ts";
import { mapConcurrently } from "../base/parallel.ts";
import { describeError, Problem } from "../base/problem.ts";
import { ClusterError } from "../cluster/port.ts";
import type { Source, Takeover, TakeoverPorts } from "../source/port.ts";
import type { SyncNote, SyncReport } from "../sync/report.ts";
import { ControllerTask, type TaskOptions } from "./task.ts";

const MOVING_POLL_MS = 1000;
const REFUSED_POLL_MS = 10_000;

interface TakeoversOptions extends Omit<TakeoverPorts, "objects">, Pick<TaskOptions, "log"> {
  namespaces?: string[];
  /** Whether releases know the workload, by `namespace/Kind/name`. */
  hasRecord(workload: string): boolean;
  /** Called when a workload may have come free, or its note is new. */
  changed(): void;
}

type TakeoverState = { state: "done" } | ({ state: "moving" | "refused" } & SyncNote);

/**
 * Keeps workloads that another controller has left in a shape of its own away from syncs and releases, until each
 * has been put in the plain one. Releases then find it running, as they would any workload.
 */
export class Takeovers {
  readonly #options: TakeoversOptions;
  readonly task: ControllerTask;
  /** By the workload's key. One that needed nothing is in `#settled` alone. */
  readonly #standings = new Map<string, TakeoverState>();
  readonly #settled = new Set<string>();
  #source: Source | undefined;
  #withheld: ReadonlySet<string> = new Set();
  #cancelPoll: (() => void) | undefined;
  readonly #followers: ((key: string) => void)[] = [];

  constructor(options: TakeoversOptions) {
    this.#options = options;
    this.task = new ControllerTask({ ...options, task: "take over workloads", pass: () => this.#pass() });
  }

  /** Whether the commit in force must be admitted again, for a workload that has come free. */
  get hasFreedWorkload(): boolean {
    const held = new Set(this.#held().flatMap(({ objects }) => objects));
    return this.#source !== undefined && [...this.#withheld].some((key) => !held.has(key));
  }

  get busy(): boolean {
    return this.hasFreedWorkload || (this.#notes("moving").length > 0 && !this.task.failure);
  }

  withholds(object: KubeObject): boolean {
    return this.#withheld.size > 0 && this.#withheld.has(keyOf(object));
  }

  /** Tells the key of each object for which `withholds` may have a new answer. */
  onChange(changed: (key: string) => void): void {
    this.#followers.push(changed);
  }

  /** Looks at each workload that is new to it. `admit` gets the source as releases may see it. */
  async whileAccepting(source: Source, admit: (visible: Source) => Promise<void>): Promise<void> {
    if (source.settings.suspend) {
      this.#source = undefined;
      return admit(source);
    }
    const unseen = this.#open(source).filter((takeover) => !this.#standingOf(takeover));
    await mapConcurrently(unseen, (takeover) => this.#look(takeover, source));
    this.#source = source;
    const held = this.#held();
    const withheld = new Set(held.flatMap(({ objects }) => objects));
    // What has come free stays withheld until releases have a hand on it.
    this.#withhold(new Set([...this.#withheld, ...withheld]));
    const visible = (): Source["policies"] => new Map([...source.policies].filter(([key]) => !withheld.has(key)));
    await admit(held.length > 0 ? { ...source, policies: visible() } : source);
    this.#withhold(withheld);
    for (const [key, { state }] of this.#standings) {
      if (state === "done" && !withheld.has(key) && this.#standings.delete(key)) this.#settled.add(key);
    }
    this.#pollLater();
  }

  /** The report, with what is being taken over and what cannot be. */
  addToReport(report: SyncReport | undefined): SyncReport | undefined {
    if (!report || this.#withheld.size === 0) return report;
    const refused = [...report.refused, ...this.#notes("refused")];
    return { ...report, refused, waiting: [...report.waiting, ...this.#notes("moving")] };
  }

  stop(): void {
    this.#cancelPoll?.();
  }

  #withhold(keys: ReadonlySet<string>): void {
    for (const key of [...this.#withheld, ...keys]) for (const changed of this.#followers) changed(key);
    this.#withheld = keys;
  }

  #open(source: Source | undefined): Takeover[] {
    const { namespaces } = this.#options;
    return (source?.takeovers ?? []).filter(
      ({ workload }) =>
        !this.#settled.has(refKey(workload)) && (namespaces?.includes(workload.namespace ?? "") ?? true),
    );
  }

  #standingOf({ workload }: Takeover): TakeoverState | undefined {
    return this.#standings.get(refKey(workload));
  }

  /** One that is done waits for any other that withholds config of its own. */
  #held(): Takeover[] {
    const open = this.#open(this.#source);
    const unfinished = open.filter((takeover) => this.#standingOf(takeover)?.state !== "done");
    const keys = new Set(unfinished.flatMap(({ objects }) => objects));
    return open.filter(({ objects }) => objects.some((key) => keys.has(key)));
  }

  #notes(wanted: "moving" | "refused"): SyncNote[] {
    return this.#open(this.#source).flatMap((takeover) => {
      const standing = this.#standingOf(takeover);
      return standing?.state === wanted
        ? [{ object: standing.object, reason: standing.reason, remedy: standing.remedy }]
        : [];
    });
  }

  /** One workload's trouble must not hold up a commit. But withholding one that has a record would end its release. */
  async #look(takeover: Takeover, source: Source): Promise<void> {
    const object = describeRef(takeover.workload);
    await this.#advance(takeover, source).catch((error) => {
      if (this.#options.hasRecord(object)) throw error;
      this.#standings.set(refKey(takeover.workload), { state: "moving", object, reason: describeError(error) });
    });
  }

  /** Throws what may pass. */
  async #advance(takeover: Takeover, { objects }: Source): Promise<void> {
    const { cluster, clock, signal, log } = this.#options;
    const [key, object, before] = [
      refKey(takeover.workload),
      describeRef(takeover.workload),
      this.#standingOf(takeover),
    ];
    let standing: TakeoverState;
    try {
      const reason = await takeover.advance({ cluster, clock, signal, objects });
      standing = reason ? { state: "moving", object, reason: `it is being taken over: ${reason}` } : { state: "done" };
    } catch (error) {
      const lasts =
        error instanceof Problem || (error instanceof ClusterError && !error.transient && error.status !== 409);
      if (!lasts) throw error;
      standing = { state: "refused", object, reason: `it cannot be taken over: ${describeError(error)}` };
    }
    if (standing.state === "done" && !before) this.#settled.add(key);
    else this.#standings.set(key, standing);
    if (standing.state === (before?.state ?? "done")) return;
    log[standing.state === "refused" ? "warn" : "info"](
      { workload: object },
      "reason" in standing ? standing.reason : "it has been taken over",
    );
  }

  async #pass(): Promise<void> {
    const source = this.#source;
    const failures: unknown[] = [];
    for (const takeover of this.#open(source)) {
      if (!source || this.#standingOf(takeover)?.state === "done") continue;
      await this.#advance(takeover, source).catch((error) => failures.push(error));
    }
    this.#options.changed();
    if (failures.length > 0) throw failures[0];
    this.#pollLater();
  }

  #pollLater(): void {
    const { clock, signal } = this.#options;
    this.#cancelPoll?.();
    const moves = this.#notes("moving").length > 0;
    if (signal.aborted || !(moves || this.#notes("refused").length > 0)) return;
    this.#cancelPoll = clock.after(moves ? MOVING_POLL_MS : REFUSED_POLL_MS, () => this.task.enqueue());
  }
}
