import type { Clock } from "../../../base/clock.ts";
import type { Log } from "../../../base/log.ts";
import type { KubeObject } from "../../../base/object.ts";
import { mapConcurrently } from "../../../base/parallel.ts";
import { type RecordStore, type StoreConfig, UnreadableRecord } from "../../../cluster/records.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { ContentStore, listChunkSecrets } from "./content-store.ts";
import { RecordPacker } from "./packing.ts";
import { WorkloadRecordReader, workloadRecordSecrets } from "./record-reader.ts";

export interface WorkloadRecordStoreOptions {
  key: Buffer;
  clock: Clock;
  log: Log;
  signal: AbortSignal;
}

/**
 * Saves and loads whole workload records, by their workload's `keyOf`, and hides that their config is stored apart.
 * A format 1 record is rewritten as format 2 only when it next changes, so an upgrade alone writes nothing.
 * Calls for one record must not overlap, and after a failed write the record must be reloaded.
 */
export class WorkloadRecordStore {
  readonly #config: StoreConfig;
  readonly #signal: AbortSignal;
  readonly #secrets: RecordStore<unknown>;
  readonly #content: ContentStore;
  readonly #packer: RecordPacker;
  /** By record, the hashes of the chunks that its stored form names, and so has claimed. */
  readonly #stored = new Map<string, ReadonlySet<string>>();
  /** The records that were there at the start, or that this process has read or tried to write since. */
  readonly #known = new Set<string>();

  constructor(config: StoreConfig, options: WorkloadRecordStoreOptions) {
    this.#config = config;
    this.#signal = options.signal;
    this.#secrets = workloadRecordSecrets(config);
    this.#content = new ContentStore(config, options);
    this.#packer = new RecordPacker(options.key);
  }

  get busy(): boolean {
    return this.#content.busy;
  }

  async loadAll(): Promise<{ records: WorkloadRecord[]; unreadable: UnreadableRecord[] }> {
    const signal = this.#signal;
    const [stored, chunks] = await Promise.all([this.#secrets.list(signal), listChunkSecrets(this.#config, signal)]);
    for (const secret of chunks) this.#content.track(secret);
    const records: WorkloadRecord[] = [];
    const unreadable: UnreadableRecord[] = [];
    for (const result of await this.#reader(chunks).readEach(stored)) {
      this.#known.add(result.id);
      if (result instanceof UnreadableRecord) unreadable.push(result);
      else {
        this.#stored.set(result.id, result.hashes);
        records.push(result.record);
      }
    }
    return { records, unreadable };
  }

  /** Throws an `UnreadableRecord` if the record exists and cannot be used. */
  async reload(id: string): Promise<WorkloadRecord | undefined> {
    this.#known.add(id);
    this.#stored.delete(id);
    const stored = await this.#secrets.get(id, this.#signal);
    const result = stored && (await this.#reader().read(stored));
    if (result instanceof UnreadableRecord) throw result;
    if (result) this.#stored.set(id, result.hashes);
    return result?.record;
  }

  /** Fails with 409 if another process has written the record since this one read or wrote it. */
  assertUnchanged(id: string): Promise<void> {
    return this.#secrets.assertUnchanged(id, this.#signal);
  }

  /** Writes new content first, so that a crash never leaves a record that names missing content. */
  async save(id: string, record: WorkloadRecord): Promise<void> {
    this.#known.add(id);
    const { packed, chunks } = this.#packer.pack(record);
    const added = [...chunks].filter(([hash]) => !this.#stored.get(id)?.has(hash));
    await mapConcurrently(added, ([hash, source]) => this.#content.claim(id, hash, source));
    const unused = this.#content.claimsOf(id).filter(({ hash }) => !chunks.has(hash));
    await this.#secrets.save(id, packed, this.#signal);
    this.#stored.set(id, new Set(chunks.keys()));
    this.#content.release(unused);
  }

  async remove(id: string): Promise<void> {
    const claims = this.#content.claimsOf(id);
    await this.#secrets.remove(id, this.#signal);
    this.#stored.delete(id);
    this.#known.delete(id);
    this.#content.release(claims);
  }

  /**
   * Frees the content of records that no longer exist, which a crash or a person's deletion leaves behind. Call it only
   * once every workload with a policy has its record, since until then a deposed leader could still create one.
   */
  releaseOrphanedContent(): void {
    this.#content.release(this.#content.claimsExcept(this.#known));
  }

  #reader(listed?: KubeObject[]): WorkloadRecordReader {
    return new WorkloadRecordReader(this.#config, this.#secrets, {
      signal: this.#signal,
      listed,
      onChunk: (secret) => this.#content.track(secret),
      onPart: (part, hashes) => this.#packer.remember(part, hashes),
    });
  }
}
