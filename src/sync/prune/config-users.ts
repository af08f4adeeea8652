import { type KubeObject, keyOf, refKey } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import type { PodTemplate } from "../../base/pod-template.ts";
import type { Cluster } from "../../cluster/port.ts";
import { valueAt } from "../field-paths.ts";
import { SharedWatches } from "../watches.ts";
import { generatorOf } from "./guard.ts";

const POD = { apiVersion: "v1", kind: "Pod" };
const JOB = { apiVersion: "batch/v1", kind: "Job" };

/**
 * Returns the generated config that a Pod or Job uses. An unfinished Job may still start a pod from an old template.
 */
function generatedConfigOf(user: KubeObject): string[] {
  const conditions = (valueAt(user, "status", "conditions") ?? []) as { type: string; status: string }[];
  const ended =
    ["Succeeded", "Failed"].includes(String(valueAt(user, "status", "phase"))) ||
    conditions.some(({ type, status }) => status === "True" && (type === "Complete" || type === "Failed"));
  if (ended) return [];
  const template = (user.kind === POD.kind ? user : valueAt(user, "spec", "template")) as PodTemplate;
  const keys = referencesOf(template, user.metadata.namespace).map(({ key }) => key);
  return keys.filter((key) => generatorOf(key) !== undefined);
}

/** Tracks which generated ConfigMaps and Secrets are in use, in the namespaces where one is waiting to be pruned. */
export class ConfigUsers {
  readonly #watches: SharedWatches;
  readonly #onUnused: () => void;
  readonly #uses = new Map<string, Map<string, string[]>>();

  constructor(cluster: Cluster, onUnused: () => void) {
    this.#watches = new SharedWatches(cluster);
    this.#onUnused = onUnused;
  }

  async inUse(key: string, namespace: string): Promise<boolean> {
    const uses = this.#uses.get(namespace) ?? new Map<string, string[]>();
    this.#uses.set(namespace, uses);
    const recordUses = (user: string, keys: string[]): void => {
      const stoppedUsing = keys.length === 0 && uses.delete(user);
      if (keys.length > 0) uses.set(user, keys);
      if (stoppedUsing) this.#onUnused();
    };
    for (const kind of [POD, JOB]) {
      await this.#watches.ensureWatching(
        { ...kind, namespace },
        {
          changed: (user) => recordUses(keyOf(user), generatedConfigOf(user)),
          deleted: (ref) => recordUses(refKey(ref), []),
        },
      );
    }
    return [...uses.values()].some((keys) => keys.includes(key));
  }

  watchOnly(namespaces: ReadonlySet<string>): void {
    const queries = [...namespaces].flatMap((namespace) => [POD, JOB].map((kind) => ({ ...kind, namespace })));
    this.#watches.keepOnly(new Set(queries.map(SharedWatches.id)));
    for (const namespace of this.#uses.keys()) if (!namespaces.has(namespace)) this.#uses.delete(namespace);
  }

  close(): void {
    this.#watches.close();
  }
}
