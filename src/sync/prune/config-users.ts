import { type KubeObject, keyOf, type OwnerReference, refKey } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import type { PodTemplate } from "../../base/pod-template.ts";
import type { Cluster } from "../../cluster/port.ts";
import { valueAt } from "../field-paths.ts";
import { SharedWatches } from "../watches.ts";
import { generatorOf } from "./guard.ts";

const POD = { apiVersion: "v1", kind: "Pod" };
const JOB = { apiVersion: "batch/v1", kind: "Job" };

/** A Pod or Job that has not ended. An unfinished Job may still start a pod from an old template. */
export interface ConfigUser {
  key: string;
  uses: string[];
  owners: OwnerReference[];
}

/** Removing optional config is a way to turn something off, unless a generator has only renamed it. */
function configUsedBy(user: KubeObject): string[] {
  const conditions = (valueAt(user, "status", "conditions") ?? []) as { type: string; status: string }[];
  const ended =
    ["Succeeded", "Failed"].includes(String(valueAt(user, "status", "phase"))) ||
    conditions.some(({ type, status }) => status === "True" && (type === "Complete" || type === "Failed"));
  if (ended) return [];
  const template = (user.kind === POD.kind ? user : valueAt(user, "spec", "template")) as PodTemplate;
  const references = referencesOf(template, user.metadata.namespace);
  return references.flatMap(({ key, optional }) => (optional && generatorOf(key) === undefined ? [] : key));
}

/** Tracks which objects pods refer to, in the namespaces where that decides whether something may be pruned. */
export class ConfigUsers {
  readonly #watches: SharedWatches;
  readonly #onEnded: () => void;
  readonly #users = new Map<string, Map<string, ConfigUser>>();
  /** The namespaces in which this pass has found a user. */
  readonly #namespacesInUse = new Set<string>();
  readonly #awaited = new Set<string>();

  /** `onEnded` is called when a user that `isUsed` has considered since `beginPass` ends. */
  constructor(cluster: Cluster, onEnded: () => void) {
    this.#watches = new SharedWatches(cluster);
    this.#onEnded = onEnded;
  }

  beginPass(): void {
    this.#namespacesInUse.clear();
    this.#awaited.clear();
  }

  /** Whether a Pod or Job for which `counts` is true uses the object with this key. */
  async isUsed(key: string, counts?: (user: ConfigUser) => Promise<boolean>): Promise<boolean> {
    const namespace = key.split("/")[2] ?? "";
    for (const user of (await this.#usersIn(namespace)).values()) {
      if (!user.uses.includes(key)) continue;
      this.#awaited.add(user.key);
      if (counts && !(await counts(user))) continue;
      this.#namespacesInUse.add(namespace);
      return true;
    }
    return false;
  }

  /** Stops watching the namespaces in which no deletion waits for a user. */
  endPass(): void {
    const namespaces = this.#namespacesInUse;
    const queries = [...namespaces].flatMap((namespace) => [POD, JOB].map((kind) => ({ ...kind, namespace })));
    this.#watches.keepOnly(new Set(queries.map(SharedWatches.id)));
    for (const namespace of this.#users.keys()) if (!namespaces.has(namespace)) this.#users.delete(namespace);
  }

  close(): void {
    this.#watches.close();
  }

  async #usersIn(namespace: string): Promise<Map<string, ConfigUser>> {
    const users = this.#users.get(namespace) ?? new Map<string, ConfigUser>();
    this.#users.set(namespace, users);
    const ended = (key: string): void => {
      if (users.delete(key) && this.#awaited.has(key)) this.#onEnded();
    };
    const changed = (object: KubeObject): void => {
      const user = { key: keyOf(object), uses: configUsedBy(object), owners: object.metadata.ownerReferences ?? [] };
      if (user.uses.length > 0) users.set(user.key, user);
      else ended(user.key);
    };
    for (const kind of [POD, JOB])
      await this.#watches.ensureWatching({ ...kind, namespace }, { changed, deleted: (ref) => ended(refKey(ref)) });
    return users;
  }
}
