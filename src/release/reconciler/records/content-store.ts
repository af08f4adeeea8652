// Stores the chunks that workload records refer to, each once, in a Secret named by the chunk's hash.
//
// A chunk's Secret has one annotation, a claim, for each record that uses it, and is deleted with its last claim.
// Two rules keep a stored record from ever naming a deleted chunk, even if a deposed leader's last write lands late:
// - A record claims a chunk, with a new random token, before the write that first names the chunk.
// - A claim is dropped only after a successful write of its record without the chunk, and only if its token is still
//   the one from before that write. That write makes every older write of the record fail on its resourceVersion, and
//   a newer write that names the chunk again has replaced the token.
import { randomBytes } from "node:crypto";
import { gunzipSync, gzipSync } from "node:zlib";
import type { Clock } from "../../../base/clock.ts";
import { digest } from "../../../base/digest.ts";
import type { Log } from "../../../base/log.ts";
import type { KubeObject, ObjectRef } from "../../../base/object.ts";
import { describeError } from "../../../base/problem.ts";
import { WorkQueue } from "../../../base/work-queue.ts";
import { ClusterError } from "../../../cluster/port.ts";
import { recordQuery, recordSecret, type StoreConfig } from "../../../cluster/records.ts";
import { KeyedMutex } from "../../../sync/keyed-mutex.ts";
import type { ChunkSource } from "./packing.ts";

export const CONTENT_RECORD_TYPE = "content";
const CLAIM_PREFIX = "belay/used-by.";

/** A claim's token by its annotation's name. */
type Claims = Map<string, string>;

/** One record's claim on one chunk. */
export interface Claim {
  hash: string;
  annotation: string;
  token: string;
}

const annotationOf = (recordId: string): string => CLAIM_PREFIX + digest(recordId);
const hasStatus = (error: unknown, status: number): boolean => error instanceof ClusterError && error.status === status;

function claimsOn({ metadata }: KubeObject): Claims {
  return new Map(Object.entries(metadata.annotations ?? {}).filter(([name]) => name.startsWith(CLAIM_PREFIX)));
}

function entryOf<K, V>(maps: Map<string, Map<K, V>>, key: string): Map<K, V> {
  const map = maps.get(key) ?? new Map<K, V>();
  maps.set(key, map);
  return map;
}

export function chunkSecretOf({ namespace, instance }: StoreConfig, hash: string): ObjectRef {
  return { apiVersion: "v1", kind: "Secret", namespace, name: `belay.${instance}.${CONTENT_RECORD_TYPE}.${hash}` };
}

export function hashOfChunkSecret({ metadata }: KubeObject): string {
  return metadata.name.slice(metadata.name.lastIndexOf(".") + 1);
}

/** Throws if the Secret is damaged. */
export function chunkIn({ data }: KubeObject): Buffer {
  return gunzipSync(Buffer.from((data as { chunk: string }).chunk, "base64"));
}

export function listChunkSecrets(config: StoreConfig, signal: AbortSignal): Promise<KubeObject[]> {
  return config.cluster.list(recordQuery(config, CONTENT_RECORD_TYPE), { signal });
}

export class ContentStore {
  readonly #config: StoreConfig;
  readonly #signal: AbortSignal;
  /** Every claim that may be in the cluster: by annotation, then by hash, its token. */
  readonly #claims = new Map<string, Map<string, string>>();
  /** The hashes whose Secret is thought to exist. A wrong guess costs one more request. */
  readonly #existing = new Set<string>();
  /** By hash, the claims to write and to drop. One request serves all the workloads that wait on a shared chunk. */
  readonly #toWrite = new Map<string, Claims>();
  readonly #toDrop = new Map<string, Claims>();
  readonly #mutex = new KeyedMutex();
  readonly #collector: WorkQueue;

  constructor(config: StoreConfig, { clock, log, signal }: { clock: Clock; log: Log; signal: AbortSignal }) {
    this.#config = config;
    this.#signal = signal;
    this.#collector = new WorkQueue({
      clock,
      signal,
      backoff: { firstMs: 1000, maxMs: 60_000 },
      concurrency: 4,
      process: (hash) => this.#mutex.run(hash, () => this.#dropClaims(hash)),
      onError: (error) =>
        log[hasStatus(error, 409) ? "debug" : "warn"](`cannot delete stored config yet: ${describeError(error)}`),
    });
  }

  /** Whether unused chunks are being deleted. One whose deletion has failed does not count, since it harms nothing. */
  get busy(): boolean {
    return [...this.#toDrop.keys()].some((hash) => this.#collector.isActive(hash));
  }

  /** Takes note of a chunk's Secret that was read from the cluster. */
  track(secret: KubeObject): void {
    const hash = hashOfChunkSecret(secret);
    this.#existing.add(hash);
    for (const [annotation, token] of claimsOn(secret)) entryOf(this.#claims, annotation).set(hash, token);
  }

  /** Resolves once the chunk is stored with a fresh claim of this record. */
  async claim(recordId: string, hash: string, source: ChunkSource): Promise<void> {
    const annotation = annotationOf(recordId);
    const token = randomBytes(6).toString("hex");
    entryOf(this.#claims, annotation).set(hash, token);
    entryOf(this.#toWrite, hash).set(annotation, token);
    await this.#mutex.run(hash, async () => {
      const waiting = this.#toWrite.get(hash);
      if (!waiting?.has(annotation)) return;
      const batch = new Map(waiting);
      await this.#writeClaims(hash, Object.fromEntries(batch), source);
      for (const [name, written] of batch) if (waiting.get(name) === written) waiting.delete(name);
      if (waiting.size === 0) this.#toWrite.delete(hash);
    });
  }

  claimsOf(recordId: string): Claim[] {
    return this.#claimsNamed(annotationOf(recordId));
  }

  /** The claims of every record but these. */
  claimsExcept(recordIds: Iterable<string>): Claim[] {
    if (this.#claims.size === 0) return [];
    const excepted = new Set([...recordIds].map(annotationOf));
    return [...this.#claims.keys()].flatMap((name) => (excepted.has(name) ? [] : this.#claimsNamed(name)));
  }

  /** Drops the claims in the background, and deletes each chunk that is left with none. */
  release(claims: readonly Claim[]): void {
    for (const { hash, annotation, token } of claims) {
      const own = this.#claims.get(annotation);
      own?.delete(hash);
      if (own?.size === 0) this.#claims.delete(annotation);
      this.#toWrite.get(hash)?.delete(annotation);
      entryOf(this.#toDrop, hash).set(annotation, token);
      this.#collector.enqueue(hash);
    }
  }

  #claimsNamed(annotation: string): Claim[] {
    return [...(this.#claims.get(annotation) ?? [])].map(([hash, token]) => ({ hash, annotation, token }));
  }

  async #writeClaims(hash: string, annotations: Record<string, string>, source: ChunkSource): Promise<void> {
    const { cluster, instance } = this.#config;
    const options = { signal: this.#signal };
    const ref = chunkSecretOf(this.#config, hash);
    const patch = (): Promise<unknown> => cluster.patch(ref, { metadata: { annotations } }, options);
    const create = (): Promise<unknown> => {
      const metadata = { name: ref.name, namespace: ref.namespace, annotations };
      const data = { chunk: gzipSync(source(), { level: 1 }).toString("base64") };
      return cluster.create(recordSecret(instance, CONTENT_RECORD_TYPE, metadata, data), options);
    };
    const exists = this.#existing.has(hash);
    try {
      await (exists ? patch() : create());
    } catch (error) {
      if (!hasStatus(error, exists ? 404 : 409)) throw error;
      await (exists ? create() : patch());
    }
    this.#existing.add(hash);
  }

  async #dropClaims(hash: string): Promise<void> {
    const { cluster } = this.#config;
    const signal = this.#signal;
    const ref = chunkSecretOf(this.#config, hash);
    const waiting = entryOf(this.#toDrop, hash);
    const batch = new Map(waiting);
    const secret = batch.size > 0 ? await cluster.get(ref, { signal }) : undefined;
    if (secret) {
      const { uid, resourceVersion } = secret.metadata;
      const claims = claimsOn(secret);
      const dropped = [...batch.keys()].filter((annotation) => claims.get(annotation) === batch.get(annotation));
      if (dropped.length === claims.size) {
        await cluster.delete(ref, { uid, resourceVersion, signal });
        this.#existing.delete(hash);
      } else if (dropped.length > 0) {
        const annotations = Object.fromEntries(dropped.map((annotation) => [annotation, null]));
        await cluster.patch(ref, { metadata: { resourceVersion, annotations } }, { signal });
      }
    }
    for (const [annotation, token] of batch) if (waiting.get(annotation) === token) waiting.delete(annotation);
    if (waiting.size === 0) this.#toDrop.delete(hash);
  }
}
