import { type KubeObject, keyOf } from "../base/object.ts";
import type { WorkloadRecord } from "../release/record.ts";
import { concerns, hasSay, kept, shape } from "../release/shape.ts";
import type { Holds } from "../sync/port.ts";

/** The saved records, by their workload's `keyOf`, and what they make of the objects that git declares. */
export class Ledger implements Holds {
  readonly records = new Map<string, WorkloadRecord>();
  #untouchable: ReadonlySet<string> = new Set();
  #lapsed: Set<string> | undefined;
  readonly #followers: ((key: string) => void)[] = [];
  readonly #concerns = new Map<string, string[]>();
  readonly #concerned = new Map<string, Set<string>>();
  /** Every sync asks about every object. An answer stands until a record that has a say in it changes. */
  readonly #shapes = new Map<string, { declared: KubeObject; shaped: KubeObject | undefined }>();

  /**
   * From now until `admitted`, the records may be ahead of the commit in force. What a record lets go of must then be
   * left alone, or that older commit's version, which it may have kept in quarantine, would be applied.
   */
  admitting(): void {
    this.#lapsed ??= new Set();
  }

  /** `untouchable` must be left as they are, because their workload's record could not be saved. */
  admitted(untouchable: ReadonlySet<string>): void {
    for (const key of [...this.#untouchable, ...untouchable, ...(this.#lapsed ?? [])]) this.#reshape(key);
    this.#untouchable = untouchable;
    this.#lapsed = undefined;
  }

  follow(changed: (key: string) => void): void {
    this.#followers.push(changed);
  }

  set(workload: string, record: WorkloadRecord | undefined): void {
    for (const key of this.#concerns.get(workload) ?? []) {
      const workloads = this.#concerned.get(key);
      workloads?.delete(workload);
      if (!record || !hasSay(record)) this.#lapsed?.add(key);
      this.#reshape(key);
      if (workloads?.size === 0) this.#concerned.delete(key);
    }
    if (!record) {
      this.records.delete(workload);
      this.#concerns.delete(workload);
      return;
    }
    const keys = concerns(record);
    this.records.set(workload, record);
    this.#concerns.set(workload, keys);
    for (const key of keys) {
      this.#concerned.set(key, (this.#concerned.get(key) ?? new Set()).add(workload));
      this.#reshape(key);
    }
  }

  shape(declared: KubeObject): KubeObject | undefined {
    const key = keyOf(declared);
    if (this.#untouchable.has(key) || this.#isLapsed(key)) return undefined;
    if (!this.#concerned.has(key)) return declared;
    const known = this.#shapes.get(key);
    if (known?.declared === declared) return known.shaped;
    const shaped = shape(declared, this.#concernedWith(key));
    this.#shapes.set(key, { declared, shaped });
    return shaped;
  }

  keeps(key: string): boolean {
    return this.#isLapsed(key) || this.#concernedWith(key).some((record) => kept(record).includes(key));
  }

  #isLapsed(key: string): boolean {
    return this.#lapsed?.has(key) === true && !this.#concernedWith(key).some(hasSay);
  }

  #reshape(key: string): void {
    this.#shapes.delete(key);
    for (const changed of this.#followers) changed(key);
  }

  /** In a fixed order, so that a route that several releases edit always comes out the same. */
  #concernedWith(key: string): WorkloadRecord[] {
    return [...(this.#concerned.get(key) ?? [])].sort().flatMap((workload) => this.records.get(workload) ?? []);
  }
}
