// Reads workload records of either format. Format 1 is the record itself. Format 2 is a `PackedRecord`, whose config
// is in the content store.
import type { KubeObject } from "../../../base/object.ts";
import { mapConcurrently } from "../../../base/parallel.ts";
import { describeError } from "../../../base/problem.ts";
import { RecordStore, type StoreConfig, type StoredRecord, UnreadableRecord } from "../../../cluster/records.ts";
import { parseWorkloadRecord } from "../../model/parse-record.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { chunkIn, chunkSecretOf, hashOfChunkSecret, listChunkSecrets } from "./content-store.ts";
import { IncompleteRecord, type PackedRecord, packedRecordSchema, unpackRecord } from "./packing.ts";

export const WORKLOAD_RECORD_TYPE = "workload";
const FORMAT = 2;

export interface ReadRecord {
  id: string;
  record: WorkloadRecord;
  /** The hashes of the chunks that the stored record names. */
  hashes: Set<string>;
}

export interface ReaderOptions {
  signal: AbortSignal;
  /** Chunk Secrets that have been listed already. Any other is fetched when a record names it. */
  listed?: readonly KubeObject[];
  onChunk?(secret: KubeObject): void;
  onPart?(part: object, hashes: string[]): void;
}

export function workloadRecordSecrets(config: StoreConfig): RecordStore<unknown> {
  return new RecordStore(config, WORKLOAD_RECORD_TYPE, { format: FORMAT });
}

/** Serves one load. A part that several records or versions name is parsed once, and they share the object. */
export class WorkloadRecordReader {
  readonly #config: StoreConfig;
  readonly #secrets: RecordStore<unknown>;
  readonly #options: ReaderOptions;
  readonly #listed: ReadonlyMap<string, KubeObject>;
  readonly #parts = new Map<string, Promise<object>>();

  constructor(config: StoreConfig, secrets: RecordStore<unknown>, options: ReaderOptions) {
    this.#config = config;
    this.#secrets = secrets;
    this.#options = options;
    this.#listed = new Map(options.listed?.map((secret) => [hashOfChunkSecret(secret), secret]));
  }

  /** A record that is unreadable does not fail the others. A failed request does. */
  readEach(listed: (StoredRecord<unknown> | UnreadableRecord)[]): Promise<(ReadRecord | UnreadableRecord)[]> {
    return mapConcurrently(listed, async (stored) => (stored instanceof UnreadableRecord ? stored : this.read(stored)));
  }

  async read({ id, format, value }: StoredRecord<unknown>): Promise<ReadRecord | UnreadableRecord> {
    const unreadable = (reason: string): UnreadableRecord =>
      new UnreadableRecord(id, this.#secrets.secretOf(id), reason);
    const packed = format === 1 ? { record: value, parts: [] } : packedRecordSchema.safeParse(value).data;
    if (!packed) return unreadable("is damaged");
    let whole: unknown;
    try {
      whole = await unpackRecord(packed, (part) => this.#part(part));
    } catch (error) {
      if (error instanceof IncompleteRecord) return unreadable(`is incomplete: ${error.message}`);
      throw error;
    }
    try {
      const hashes = new Set(packed.parts.flatMap(({ chunks }) => chunks));
      return { id, record: parseWorkloadRecord(whole, format), hashes };
    } catch (error) {
      return unreadable(`is invalid: ${describeError(error)}`);
    }
  }

  #part({ chunks }: PackedRecord["parts"][number]): Promise<object> {
    const part = this.#parts.get(chunks.join()) ?? this.#parse(chunks);
    this.#parts.set(chunks.join(), part);
    return part;
  }

  async #parse(hashes: string[]): Promise<object> {
    const secrets = await mapConcurrently(hashes, (hash) => this.#chunkSecret(hash));
    let part: object;
    try {
      part = JSON.parse(Buffer.concat(secrets.map(chunkIn)).toString());
    } catch {
      // The JSON parser's own message would quote the content, secret values included.
      const names = secrets.map(({ metadata }) => metadata.name).join(", ");
      throw new IncompleteRecord(`its content in Secret ${names} is damaged, and must be deleted with it`);
    }
    this.#options.onPart?.(part, hashes);
    return part;
  }

  async #chunkSecret(hash: string): Promise<KubeObject> {
    const { signal, onChunk } = this.#options;
    const ref = chunkSecretOf(this.#config, hash);
    const listed = this.#listed.get(hash);
    const secret = listed ?? (await this.#config.cluster.get(ref, { signal }));
    if (!secret) throw new IncompleteRecord(`its content in Secret ${ref.name} is missing`);
    if (!listed) onChunk?.(secret);
    return secret;
  }
}

/** The workload records that can be read, for a process that writes none. */
export async function readWorkloadRecords(config: StoreConfig, signal: AbortSignal): Promise<WorkloadRecord[]> {
  const secrets = workloadRecordSecrets(config);
  const [stored, listed] = await Promise.all([secrets.list(signal), listChunkSecrets(config, signal)]);
  const read = await new WorkloadRecordReader(config, secrets, { signal, listed }).readEach(stored);
  return read.flatMap((result) => (result instanceof UnreadableRecord ? [] : [result.record]));
}
