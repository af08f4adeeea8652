import { randomBytes } from "node:crypto";
import { gunzipSync, gzipSync } from "node:zlib";
import { digest } from "../base/digest.ts";
import { INSTANCE_LABEL, type KubeObject, type ObjectRef, ROLE_LABEL } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import { type Cluster, ClusterError } from "./port.ts";

const FORMAT = 1;
const RECORD_TYPE_LABEL = "belay/shelf";
/** Below the API server's 1 MiB for a Secret. */
const MAX_BYTES = 1_000_000;

export const STALE_RECORD = "StaleRecord";

export interface StoreConfig {
  cluster: Cluster;
  namespace: string;
  instance: string;
}

/**
 * One sort of working state, kept as a Secret per record, since a record may hold a Secret's values.
 * Each write carries the resourceVersion last read or written, so a process with stale knowledge fails with 409.
 * After any failed write, `reload` the record: the write may have happened.
 */
export class RecordStore<T> {
  readonly #config: StoreConfig;
  readonly #recordType: string;
  readonly #resourceVersions = new Map<string, string | undefined>();

  constructor(home: StoreConfig, shelf: string) {
    this.#config = home;
    this.#recordType = shelf;
  }

  async loadAll(signal?: AbortSignal): Promise<Map<string, T>> {
    const { cluster, namespace, instance } = this.#config;
    const labels = `${INSTANCE_LABEL}=${instance},${RECORD_TYPE_LABEL}=${this.#recordType}`;
    const secrets = await cluster.list({ apiVersion: "v1", kind: "Secret", namespace, labels }, { signal });
    this.#resourceVersions.clear();
    return new Map(secrets.map((secret) => this.#open(secret)));
  }

  async reload(id: string, signal?: AbortSignal): Promise<T | undefined> {
    const secret = await this.#config.cluster.get(this.#ref(id), { signal });
    if (secret) return this.#open(secret)[1];
    this.#resourceVersions.delete(id);
    return undefined;
  }

  /** Fails with 409 if another process has written the record since this one read or wrote it. */
  async assertUnchanged(id: string, signal?: AbortSignal): Promise<void> {
    const secret = await this.#config.cluster.get(this.#ref(id), { signal });
    if (secret?.metadata.resourceVersion !== this.#resourceVersions.get(id)) {
      throw new ClusterError(409, STALE_RECORD, `the record of ${id} was changed by another process`);
    }
  }

  async save(id: string, value: T, signal?: AbortSignal): Promise<void> {
    const { cluster, instance } = this.#config;
    const { name, namespace } = this.#ref(id);
    const packed = gzipSync(JSON.stringify({ format: FORMAT, id, value }), { level: 1 });
    if (packed.length > MAX_BYTES) {
      throw new Problem(`the record of ${id} takes ${packed.length} bytes, over the limit of ${MAX_BYTES}`, {
        remedy: 'Annotate its largest ConfigMaps or Secrets with belay/track-config: "false".',
      });
    }
    const resourceVersion = this.#resourceVersions.get(id);
    const labels = { [INSTANCE_LABEL]: instance, [ROLE_LABEL]: "record", [RECORD_TYPE_LABEL]: this.#recordType };
    const secret: KubeObject = {
      apiVersion: "v1",
      kind: "Secret",
      metadata: { name, namespace, resourceVersion, labels, annotations: { "belay/record": id } },
      type: "belay/record",
      data: { record: packed.toString("base64") },
    };
    const saved = await (resourceVersion ? cluster.update(secret, { signal }) : cluster.create(secret, { signal }));
    this.#resourceVersions.set(id, saved.metadata.resourceVersion);
  }

  async remove(id: string, signal?: AbortSignal): Promise<void> {
    await this.#config.cluster.delete(this.#ref(id), { resourceVersion: this.#resourceVersions.get(id), signal });
    this.#resourceVersions.delete(id);
  }

  #ref(id: string): ObjectRef {
    const { namespace, instance } = this.#config;
    return { apiVersion: "v1", kind: "Secret", namespace, name: `belay.${instance}.${this.#recordType}.${digest(id)}` };
  }

  #open(secret: KubeObject): [string, T] {
    const name = `${secret.metadata.namespace}/${secret.metadata.name}`;
    let stored: { format: number; id: string; value: T };
    try {
      const { record } = secret.data as { record: string };
      stored = JSON.parse(gunzipSync(Buffer.from(record, "base64")).toString());
    } catch {
      // The parser's own message would quote the record, secret values included.
      throw new Problem(`the record in Secret ${name} is damaged`, {
        remedy: "Delete that Secret: Belay rebuilds it from the cluster and git.",
        exitCode: 2,
      });
    }
    if (stored.format !== FORMAT) {
      throw new Problem(`the record in Secret ${name} has format ${stored.format}, and this Belay reads ${FORMAT}`, {
        remedy: "Run the Belay that wrote it, or a later one.",
        exitCode: 2,
      });
    }
    this.#resourceVersions.set(stored.id, secret.metadata.resourceVersion);
    return [stored.id, stored.value];
  }
}

/** The instance's own random key, made on first use. Digests of secret values and callback tokens rest on it. */
export async function ensureInstanceKey(home: StoreConfig, signal?: AbortSignal): Promise<Buffer> {
  const keys = new RecordStore<string>(home, "key");
  const kept = await keys.reload("key", signal);
  if (kept) return Buffer.from(kept, "base64");
  const key = randomBytes(32);
  try {
    await keys.save("key", key.toString("base64"), signal);
  } catch (error) {
    if (error instanceof ClusterError && error.status === 409) return ensureInstanceKey(home, signal);
    throw error;
  }
  return key;
}
