import { describeRef, type KubeObject, keyOf, refKey, refOf } from "../base/object.ts";
import { mapConcurrently } from "../base/parallel.ts";
import { describeError, Problem } from "../base/problem.ts";
import { ClusterError } from "../cluster/port.ts";
import type { Source, Takeover, TakeoverPorts } from "../source/port.ts";
import type { ActiveOwner } from "../source/units/port.ts";
import type { SyncNote, SyncReport } from "../sync/report.ts";
import { findActiveOwners, ownerNote, resumedOwnerNote, wasTakenOver } from "./former-owners.ts";
import { ControllerTask, type TaskOptions } from "./task.ts";

const RUNNING_POLL_MS = 1000;
const IMPOSSIBLE_POLL_MS = 10_000;

interface TakeoversOptions extends Omit<TakeoverPorts, "objects">, Pick<TaskOptions, "log"> {
  namespaces?: string[];
  /** Whether the workload, given as `namespace/Kind/name`, has a release record. */
  hasRecord(workload: string): boolean;
  /** Called after each round of takeover steps, when a takeover may have finished or its note may have changed. */
  changed(): void;
}

type TakeoverState = { state: "done" } | ({ state: "running" | "impossible" } & SyncNote);

/**
 * Takes over workloads that another controller, such as Flagger, has rearranged. Each is withheld from syncs and
 * releases until it has been turned back into an ordinary workload, which releases then adopt like any other.
 * The objects that another reconciler, such as Flux, still applies are withheld in the same way until it is stopped.
 */
export class Takeovers {
  readonly #options: TakeoversOptions;
  readonly task: ControllerTask;
  /** Takeovers that are under way or have just finished, by the workload's key. */
  readonly #states = new Map<string, TakeoverState>();
  /** The keys of workloads whose takeover is over, or that needed none. */
  readonly #finished = new Set<string>();
  #source: Source | undefined;
  #owners: readonly ActiveOwner[] = [];
  /** One for each active owner, including those from which Belay has already taken over. */
  #ownerNotes: readonly SyncNote[] = [];
  /** The objects of `#owners`, as a report names them. */
  #ownedNames: ReadonlySet<string> = new Set();
  #withheld: ReadonlySet<string> = new Set();
  readonly #listeners: ((key: string) => void)[] = [];

  constructor(options: TakeoversOptions) {
    this.#options = options;
    this.task = new ControllerTask({ ...options, description: "take over workloads", run: () => this.#advanceAll() });
  }

  /** Whether a takeover has finished, so that the active commit must be accepted again to include its workload. */
  get hasFreedWorkload(): boolean {
    const held = this.#heldKeys();
    return this.#source !== undefined && [...this.#withheld].some((key) => !held.has(key));
  }

  get busy(): boolean {
    return this.hasFreedWorkload || (this.#notes("running").length > 0 && !this.task.failure);
  }

  withholds(object: KubeObject): boolean {
    return this.#withheld.size > 0 && this.#withheld.has(keyOf(object));
  }

  /** Registers a callback that gets the key of each object for which `withholds` may have changed. */
  onChange(changed: (key: string) => void): void {
    this.#listeners.push(changed);
  }

  /** Starts the source's new takeovers, and calls `accept` with the source minus the policies of withheld workloads. */
  async whileAccepting(source: Source, accept: (visible: Source) => Promise<void>): Promise<void> {
    if (source.settings.suspend) {
      this.#source = undefined;
      return accept(source);
    }
    await this.#findOwners(source);
    const added = this.#unsettled(source).filter((takeover) => !this.#stateOf(takeover) && !this.#isOwned(takeover));
    await mapConcurrently(added, (takeover) => this.#startTakeover(takeover, source));
    this.#source = source;
    const withheld = this.#heldKeys();
    // A workload whose takeover has finished stays withheld from the sync until `accept` has given it a record.
    this.#withhold(new Set([...this.#withheld, ...withheld]));
    const visible = (): Source["policies"] => new Map([...source.policies].filter(([key]) => !withheld.has(key)));
    await accept(withheld.size > 0 ? { ...source, policies: visible() } : source);
    this.#withhold(withheld);
    for (const [key, { state }] of this.#states) {
      if (state === "done" && !withheld.has(key) && this.#states.delete(key)) this.#finished.add(key);
    }
    this.#scheduleNextStep();
  }

  /** Adds running takeovers to the report's `waiting`, and impossible ones to its `refused`. */
  addToReport(report: SyncReport | undefined): SyncReport | undefined {
    if (!report || this.#withheld.size + this.#ownerNotes.length === 0) return report;
    const refused = [...report.refused, ...this.#notes("impossible")];
    return {
      ...report,
      refused,
      // The sync sees only the objects that Belay has applied, so it takes those of an active owner for missing.
      progressing: report.progressing.filter(({ object }) => !this.#ownedNames.has(object)),
      waiting: [...report.waiting, ...this.#ownerNotes, ...this.#notes("running")],
    };
  }

  async #findOwners(source: Source): Promise<void> {
    const { cluster, namespaces, signal, log, hasRecord } = this.#options;
    const found = await findActiveOwners(source, { cluster, namespaces, signal });
    const known = new Set(this.#ownerNotes.map(({ object }) => object));
    this.#owners = found.filter((owner) => !wasTakenOver(owner, source, hasRecord));
    const owned = this.#owners.flatMap(({ objects }) => objects.flatMap((key) => source.objects.get(key) ?? []));
    this.#ownedNames = new Set(owned.map(({ object }) => describeRef(refOf(object))));
    this.#ownerNotes = found.map((owner) => (this.#owners.includes(owner) ? ownerNote : resumedOwnerNote)(owner));
    for (const { object, reason, remedy } of this.#ownerNotes)
      if (!known.has(object)) log.warn(`${object}: ${reason}. ${remedy}`);
  }

  /** A reconciler that is still active would undo each step of the takeover. */
  #isOwned({ objects }: Takeover): boolean {
    return this.#owners.some((owner) => owner.objects.some((key) => objects.includes(key)));
  }

  #heldKeys(): Set<string> {
    return new Set([...this.#held(), ...this.#owners].flatMap(({ objects }) => objects));
  }

  #withhold(keys: ReadonlySet<string>): void {
    for (const key of [...this.#withheld, ...keys]) for (const changed of this.#listeners) changed(key);
    this.#withheld = keys;
  }

  #unsettled(source: Source | undefined): Takeover[] {
    const { namespaces } = this.#options;
    return (source?.takeovers ?? []).filter(
      ({ workload }) =>
        !this.#finished.has(refKey(workload)) && (namespaces?.includes(workload.namespace ?? "") ?? true),
    );
  }

  #stateOf({ workload }: Takeover): TakeoverState | undefined {
    return this.#states.get(refKey(workload));
  }

  /**
   * Returns the takeovers whose objects are withheld. A finished one stays while it shares config with an unfinished
   * one.
   */
  #held(): Takeover[] {
    const unsettled = this.#unsettled(this.#source);
    const unfinished = unsettled.filter((takeover) => this.#stateOf(takeover)?.state !== "done");
    const keys = new Set(unfinished.flatMap(({ objects }) => objects));
    return unsettled.filter(({ objects }) => objects.some((key) => keys.has(key)));
  }

  #notes(wanted: "running" | "impossible"): SyncNote[] {
    return this.#unsettled(this.#source).flatMap((takeover) => {
      const current = this.#stateOf(takeover);
      return current?.state === wanted
        ? [{ object: current.object, reason: current.reason, remedy: current.remedy }]
        : [];
    });
  }

  /**
   * An error in one takeover must not block the commit, so the workload is withheld and retried. The exception is a
   * workload that has a release record, because withholding it would end its release.
   */
  async #startTakeover(takeover: Takeover, source: Source): Promise<void> {
    const object = describeRef(takeover.workload);
    await this.#advance(takeover, source).catch((error) => {
      if (this.#options.hasRecord(object)) throw error;
      this.#states.set(refKey(takeover.workload), { state: "running", object, reason: describeError(error) });
    });
  }

  /** Takes the next step of a takeover. A permanent error is recorded, and a transient one is thrown. */
  async #advance(takeover: Takeover, { objects }: Source): Promise<void> {
    const { cluster, clock, signal, log } = this.#options;
    const [key, object, before] = [refKey(takeover.workload), describeRef(takeover.workload), this.#stateOf(takeover)];
    let current: TakeoverState;
    try {
      const reason = await takeover.advance({ cluster, clock, signal, objects });
      current = reason ? { state: "running", object, reason: `it is being taken over: ${reason}` } : { state: "done" };
    } catch (error) {
      const isPermanent =
        error instanceof Problem || (error instanceof ClusterError && !error.transient && error.status !== 409);
      if (!isPermanent) throw error;
      current = { state: "impossible", object, reason: `it cannot be taken over: ${describeError(error)}` };
    }
    if (current.state === "done" && !before) this.#finished.add(key);
    else this.#states.set(key, current);
    if (current.state === (before?.state ?? "done")) return;
    log[current.state === "impossible" ? "warn" : "info"](
      { workload: object },
      "reason" in current ? current.reason : "it has been taken over",
    );
  }

  async #advanceAll(): Promise<void> {
    const source = this.#source;
    const failures: unknown[] = [];
    if (source && this.#ownerNotes.length > 0) await this.#findOwners(source);
    for (const takeover of this.#unsettled(source)) {
      if (!source || this.#isOwned(takeover) || this.#stateOf(takeover)?.state === "done") continue;
      await this.#advance(takeover, source).catch((error) => failures.push(error));
    }
    this.#options.changed();
    if (failures.length > 0) throw failures[0];
    this.#scheduleNextStep();
  }

  #scheduleNextStep(): void {
    if (this.#notes("running").length > 0) this.task.enqueueAfter(RUNNING_POLL_MS);
    else if (this.#notes("impossible").length + this.#ownerNotes.length > 0) this.task.enqueueAfter(IMPOSSIBLE_POLL_MS);
  }
}
