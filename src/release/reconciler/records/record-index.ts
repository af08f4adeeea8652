import { type KubeObject, keyOf } from "../../../base/object.ts";
import type { DesiredStateOverlay, ReleaseProgress } from "../../../sync/port.ts";
import { isBehindBranch } from "../../model/quarantine.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { awaitsStartGates } from "../../model/start-gates.ts";
import {
  activeRelease,
  affectedKeys,
  applyOverlay,
  changesConfig,
  keysToKeep,
  overridesObjects,
} from "../../objects/overlay.ts";

/** The saved records, by their workload's `keyOf`, and the overlay that they put on the objects that git declares. */
export class RecordIndex implements DesiredStateOverlay {
  readonly records = new Map<string, WorkloadRecord>();
  /** Objects that must be neither applied nor pruned, because their workload's record cannot be saved or read. */
  #frozen: ReadonlySet<string> = new Set();
  /** While a commit is being accepted: the objects that a record has stopped overriding since that began. */
  #lapsed: Set<string> | undefined;
  readonly #listeners: ((key: string) => void)[] = [];
  readonly #objectsByWorkload = new Map<string, string[]>();
  readonly #workloadsByObject = new Map<string, Set<string>>();
  /** Every sync asks about every object, so an answer is cached until a record that affects the object changes. */
  readonly #overlayCache = new Map<string, { declared: KubeObject; desired: KubeObject | undefined }>();

  /**
   * Until `endAccept`, the records may be ahead of the commit that is being synced. An object that a record stops
   * overriding is then left alone, or the sync would apply the older commit's version, which may be quarantined.
   */
  beginAccept(): void {
    this.#lapsed ??= new Set();
  }

  endAccept(frozen: ReadonlySet<string>): void {
    for (const key of [...this.#frozen, ...frozen, ...(this.#lapsed ?? [])]) this.#invalidate(key);
    this.#frozen = frozen;
    this.#lapsed = undefined;
  }

  onChange(changed: (key: string) => void): void {
    this.#listeners.push(changed);
  }

  set(workload: string, record: WorkloadRecord | undefined): void {
    for (const key of this.#objectsByWorkload.get(workload) ?? []) {
      const workloads = this.#workloadsByObject.get(key);
      workloads?.delete(workload);
      if (!record || !overridesObjects(record)) this.#lapsed?.add(key);
      this.#invalidate(key);
      if (workloads?.size === 0) this.#workloadsByObject.delete(key);
    }
    if (!record) {
      this.records.delete(workload);
      this.#objectsByWorkload.delete(workload);
      return;
    }
    const keys = affectedKeys(record);
    this.records.set(workload, record);
    this.#objectsByWorkload.set(workload, keys);
    for (const key of keys) {
      this.#workloadsByObject.set(key, (this.#workloadsByObject.get(key) ?? new Set()).add(workload));
      this.#invalidate(key);
    }
  }

  desiredObject(declared: KubeObject): KubeObject | undefined {
    const key = keyOf(declared);
    if (this.#frozen.has(key) || this.#isLapsed(key)) return undefined;
    if (!this.#workloadsByObject.has(key)) return declared;
    const known = this.#overlayCache.get(key);
    if (known?.declared === declared) return known.desired;
    const desired = applyOverlay(declared, this.#recordsFor(key));
    this.#overlayCache.set(key, { declared, desired });
    return desired;
  }

  mustKeep(key: string): boolean {
    if (this.#frozen.has(key) || this.#isLapsed(key)) return true;
    return this.#recordsFor(key).some((record) => keysToKeep(record).includes(key));
  }

  mayChange(key: string): boolean {
    return this.#recordsFor(key).some((record) => changesConfig(record, key));
  }

  releaseOf(key: string): ReleaseProgress | undefined {
    const record = this.records.get(key);
    return (
      record && {
        pending: isBehindBranch(record) || activeRelease(record) !== undefined,
        isGated: awaitsStartGates(record),
        isAccepting: this.#lapsed !== undefined,
        acceptedMs: record.spec.acceptedMs,
        rolledBackMs: record.failedVersions[0]?.atMs,
      }
    );
  }

  #isLapsed(key: string): boolean {
    return this.#lapsed?.has(key) === true && !this.#recordsFor(key).some(overridesObjects);
  }

  #invalidate(key: string): void {
    this.#overlayCache.delete(key);
    for (const changed of this.#listeners) changed(key);
  }

  /** Sorted, so that a route that several releases edit always comes out the same. */
  #recordsFor(key: string): WorkloadRecord[] {
    return [...(this.#workloadsByObject.get(key) ?? [])].sort().flatMap((workload) => this.records.get(workload) ?? []);
  }
}
