// Belay keeps its working state in the cluster as records: gzipped JSON, one Secret each. They are Secrets because a
// record may hold the values of a user's Secret.
import { randomBytes } from "node:crypto";
import { gunzipSync, gzipSync } from "node:zlib";
import { digest } from "../base/digest.ts";
import { INSTANCE_LABEL, type KubeObject, type ObjectRef, ROLE_LABEL } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import { type Cluster, ClusterError, type ListQuery } from "./port.ts";

/**
 * Every released Belay lists its records by this label. Under another name, an older Belay would find no records and
 * start afresh in mid-release, instead of reporting a format that it cannot read.
 */
export const RECORD_TYPE_LABEL = "belay/shelf";
const ID_ANNOTATION = "belay/record";
/** Leaves room below the API server's limit of 1 MiB for a Secret. */
const MAX_BYTES = 1_000_000;

/** The `reason` of the 409 that says another process has written a record. */
export const STALE_RECORD = "StaleRecord";

/** Where one instance keeps its records. */
export interface StoreConfig {
  cluster: Cluster;
  namespace: string;
  instance: string;
}

/** The part of a zod schema that is needed to check a record. */
export interface RecordSchema {
  safeParse(value: unknown): { error?: { issues: readonly { path: readonly PropertyKey[] }[] } };
}

export interface RecordStoreOptions {
  /** The format that is written, 1 by default. Earlier formats are read too, and the caller migrates them. */
  format?: number;
  /** Checks each record that is read. The record is returned as it was stored, not as the schema parsed it. */
  schema?: RecordSchema;
}

export interface StoredRecord<T> {
  id: string;
  format: number;
  value: T;
}

/** One record cannot be used. The message never quotes the record. */
export class UnreadableRecord extends Problem {
  readonly id: string;

  constructor(id: string, { namespace, name }: Pick<ObjectRef, "namespace" | "name">, reason: string) {
    super(`the record in Secret ${namespace}/${name} ${reason}`, {
      remedy: "Delete that Secret and restart Belay, which rebuilds the record from the cluster and git.",
      exitCode: 2,
    });
    this.id = id;
  }
}

/** A Secret of one record type, with the labels by which it is listed and uninstalled. */
export function recordSecret(
  instance: string,
  recordType: string,
  metadata: KubeObject["metadata"],
  data: Record<string, string>,
): KubeObject {
  const labels = { [INSTANCE_LABEL]: instance, [ROLE_LABEL]: "record", [RECORD_TYPE_LABEL]: recordType };
  return { apiVersion: "v1", kind: "Secret", metadata: { ...metadata, labels }, type: "belay/record", data };
}

export function recordQuery({ namespace, instance }: StoreConfig, recordType: string): ListQuery {
  const labels = `${INSTANCE_LABEL}=${instance},${RECORD_TYPE_LABEL}=${recordType}`;
  return { apiVersion: "v1", kind: "Secret", namespace, labels };
}

/**
 * Reads and writes the records of one type. Each write carries the resourceVersion that was last read or written, so a
 * process whose copy is stale gets a 409. After any failed write, `reload` the record: the write may have happened.
 */
export class RecordStore<T> {
  readonly #config: StoreConfig;
  readonly #recordType: string;
  readonly #format: number;
  readonly #schema: RecordSchema | undefined;
  readonly #resourceVersions = new Map<string, string | undefined>();

  constructor(config: StoreConfig, recordType: string, { format = 1, schema }: RecordStoreOptions = {}) {
    this.#config = config;
    this.#recordType = recordType;
    this.#format = format;
    this.#schema = schema;
  }

  /** Throws if any record is unreadable. */
  async loadAll(signal?: AbortSignal): Promise<Map<string, T>> {
    const values = new Map<string, T>();
    for (const stored of await this.list(signal)) {
      if (stored instanceof UnreadableRecord) throw stored;
      values.set(stored.id, stored.value);
    }
    return values;
  }

  /** Like `loadAll`, but an unreadable record does not fail the others. A record of a later format still does. */
  async list(signal?: AbortSignal): Promise<(StoredRecord<T> | UnreadableRecord)[]> {
    const secrets = await this.#config.cluster.list(recordQuery(this.#config, this.#recordType), { signal });
    this.#resourceVersions.clear();
    return secrets.map((secret) => this.#decode(secret));
  }

  async reload(id: string, signal?: AbortSignal): Promise<T | undefined> {
    return (await this.get(id, signal))?.value;
  }

  /** Like `reload`, with the format that the record was written in. */
  async get(id: string, signal?: AbortSignal): Promise<StoredRecord<T> | undefined> {
    const secret = await this.#config.cluster.get(this.secretOf(id), { signal });
    if (!secret) this.#resourceVersions.delete(id);
    const stored = secret && this.#decode(secret);
    if (stored instanceof UnreadableRecord) throw stored;
    return stored;
  }

  /** Fails with 409 if another process has written the record since this one read or wrote it. */
  async assertUnchanged(id: string, signal?: AbortSignal): Promise<void> {
    const secret = await this.#config.cluster.get(this.secretOf(id), { signal });
    if (secret?.metadata.resourceVersion !== this.#resourceVersions.get(id)) {
      throw new ClusterError(409, STALE_RECORD, `the record of ${id} was changed by another process`);
    }
  }

  async save(id: string, value: T, signal?: AbortSignal): Promise<void> {
    const { cluster, instance } = this.#config;
    const { name, namespace } = this.secretOf(id);
    const packed = gzipSync(JSON.stringify({ format: this.#format, id, value }), { level: 1 });
    if (packed.length > MAX_BYTES) {
      throw new Problem(`the record of ${id} takes ${packed.length} bytes, over the limit of ${MAX_BYTES}`);
    }
    const resourceVersion = this.#resourceVersions.get(id);
    const metadata = { name, namespace, resourceVersion, annotations: { [ID_ANNOTATION]: id } };
    const secret = recordSecret(instance, this.#recordType, metadata, { record: packed.toString("base64") });
    const saved = await (resourceVersion ? cluster.update(secret, { signal }) : cluster.create(secret, { signal }));
    this.#resourceVersions.set(id, saved.metadata.resourceVersion);
  }

  async remove(id: string, signal?: AbortSignal): Promise<void> {
    const resourceVersion = this.#resourceVersions.get(id);
    await this.#config.cluster.delete(this.secretOf(id), { resourceVersion, signal });
    this.#resourceVersions.delete(id);
  }

  secretOf(id: string): ObjectRef {
    const { namespace, instance } = this.#config;
    return { apiVersion: "v1", kind: "Secret", namespace, name: `belay.${instance}.${this.#recordType}.${digest(id)}` };
  }

  #decode({ metadata, data }: KubeObject): StoredRecord<T> | UnreadableRecord {
    const unreadable = (reason: string): UnreadableRecord =>
      new UnreadableRecord(metadata.annotations?.[ID_ANNOTATION] ?? metadata.name, metadata, reason);
    let stored: StoredRecord<T>;
    try {
      stored = JSON.parse(gunzipSync(Buffer.from((data as { record: string }).record, "base64")).toString());
    } catch {
      // The JSON parser's own message would quote the record, secret values included.
      return unreadable("is damaged");
    }
    if (typeof stored?.format !== "number" || typeof stored.id !== "string") return unreadable("is damaged");
    if (stored.format > this.#format) {
      const name = `${metadata.namespace}/${metadata.name}`;
      const formats = `has format ${stored.format}, and this Belay reads up to ${this.#format}`;
      throw new Problem(`the record in Secret ${name} ${formats}`, {
        remedy: "Run the Belay that wrote it, or a later one.",
        exitCode: 2,
      });
    }
    const [issue] = this.#schema?.safeParse(stored.value).error?.issues ?? [];
    if (issue) return unreadable(`is invalid at ${issue.path.map(String).join(".") || "its top level"}`);
    this.#resourceVersions.set(stored.id, metadata.resourceVersion);
    return stored;
  }
}

const KEY_SCHEMA: RecordSchema = {
  safeParse: (value) => (typeof value === "string" ? {} : { error: { issues: [{ path: [] }] } }),
};

/** Returns the instance's random key, creating it on first use. It keys callback tokens and hashes of secrets. */
export async function ensureInstanceKey(config: StoreConfig, signal?: AbortSignal): Promise<Buffer> {
  const keys = new RecordStore<string>(config, "key", { schema: KEY_SCHEMA });
  const stored = await keys.reload("key", signal);
  if (stored) return Buffer.from(stored, "base64");
  const key = randomBytes(32);
  try {
    await keys.save("key", key.toString("base64"), signal);
  } catch (error) {
    if (error instanceof ClusterError && error.status === 409) return ensureInstanceKey(config, signal);
    throw error;
  }
  return key;
}
