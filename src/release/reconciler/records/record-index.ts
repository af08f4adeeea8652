import { type KubeObject, keyOf } from "../../../base/object.ts";
import type { DesiredStateOverlay } from "../../../sync/port.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { affectedKeys, applyOverlay, keysToKeep, overridesObjects } from "../../objects/overlay.ts";

/** The saved records, by their workload's `keyOf`, and what they make of the objects that git declares. */
export class RecordIndex implements DesiredStateOverlay {
  readonly records = new Map<string, WorkloadRecord>();
  #frozen: ReadonlySet<string> = new Set();
  #lapsed: Set<string> | undefined;
  readonly #listeners: ((key: string) => void)[] = [];
  readonly #objectsByWorkload = new Map<string, string[]>();
  readonly #workloadsByObject = new Map<string, Set<string>>();
  /** Every sync asks about every object. An answer stands until a record that has a say in it changes. */
  readonly #overlayCache = new Map<string, { declared: KubeObject; shaped: KubeObject | undefined }>();

  /**
   * From now until `admitted`, the records may be ahead of the commit in force. What a record lets go of must then be
   * left alone, or that older commit's version, which it may have kept in quarantine, would be applied.
   */
  beginAccept(): void {
    this.#lapsed ??= new Set();
  }

  /** `untouchable` must be left as they are, because their workload's record could not be saved. */
  endAccept(untouchable: ReadonlySet<string>): void {
    for (const key of [...this.#frozen, ...untouchable, ...(this.#lapsed ?? [])]) this.#invalidate(key);
    this.#frozen = untouchable;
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
    if (known?.declared === declared) return known.shaped;
    const shaped = applyOverlay(declared, this.#recordsFor(key));
    this.#overlayCache.set(key, { declared, shaped });
    return shaped;
  }

  mustKeep(key: string): boolean {
    return this.#isLapsed(key) || this.#recordsFor(key).some((record) => keysToKeep(record).includes(key));
  }

  #isLapsed(key: string): boolean {
    return this.#lapsed?.has(key) === true && !this.#recordsFor(key).some(overridesObjects);
  }

  #invalidate(key: string): void {
    this.#overlayCache.delete(key);
    for (const changed of this.#listeners) changed(key);
  }

  /** In a fixed order, so that a route that several releases edit always comes out the same. */
  #recordsFor(key: string): WorkloadRecord[] {
    return [...(this.#workloadsByObject.get(key) ?? [])].sort().flatMap((workload) => this.records.get(workload) ?? []);
  }
}
