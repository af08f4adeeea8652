import { type KubeObject, keyOf } from "../base/object.ts";
import type { WorkloadRecord } from "../release/record.ts";
import { concerns, kept, shape } from "../release/shape.ts";
import type { Holds } from "../sync/port.ts";

/** The saved records, by their workload's `keyOf`, and what they make of the objects that git declares. */
export class Ledger implements Holds {
  readonly records = new Map<string, WorkloadRecord>();
  #untouchable: ReadonlySet<string> = new Set();
  readonly #followers: ((key: string) => void)[] = [];
  readonly #concerns = new Map<string, string[]>();
  readonly #concerned = new Map<string, Set<string>>();
  /** Every sync asks about every object. An answer stands until a record that has a say in it changes. */
  readonly #shapes = new Map<string, { declared: KubeObject; shaped: KubeObject | undefined }>();

  /** Objects that must be left as they are, because their workload's record could not be saved. */
  set untouchable(keys: ReadonlySet<string>) {
    for (const key of [...this.#untouchable, ...keys]) this.#reshape(key);
    this.#untouchable = keys;
  }

  follow(changed: (key: string) => void): void {
    this.#followers.push(changed);
  }

  set(workload: string, record: WorkloadRecord | undefined): void {
    for (const key of this.#concerns.get(workload) ?? []) {
      const workloads = this.#concerned.get(key);
      workloads?.delete(workload);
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
    if (this.#untouchable.has(key)) return undefined;
    if (!this.#concerned.has(key)) return declared;
    const known = this.#shapes.get(key);
    if (known?.declared === declared) return known.shaped;
    const shaped = shape(declared, this.#concernedWith(key));
    this.#shapes.set(key, { declared, shaped });
    return shaped;
  }

  keeps(key: string): boolean {
    return this.#concernedWith(key).some((record) => kept(record).includes(key));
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
