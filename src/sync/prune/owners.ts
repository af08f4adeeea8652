import { type KubeObject, keyOf, type OwnerReference } from "../../base/object.ts";
import { ClusterError } from "../../cluster/port.ts";
import type { SyncDeps } from "../context.ts";
import { isExtension } from "../slow-kinds.ts";

/** The kinds that a pod can refer to. */
const DEPENDENT_KINDS = ["Secret", "ConfigMap", "PersistentVolumeClaim", "ServiceAccount"];
/** Owner references can form a cycle. */
const MAX_DEPTH = 6;

interface Dependent {
  key: string;
  owners: OwnerReference[];
}

/** An instance with limited rights cannot read every kind, and must still be able to prune. */
function ignoreForbidden(error: unknown): undefined {
  if (error instanceof ClusterError && error.status === 403) return undefined;
  throw error;
}

/**
 * Follows owner references, to find what Kubernetes would delete with an object. It caches everything that it reads.
 */
export class OwnerGraph {
  readonly #deps: SyncDeps;
  readonly #signal: AbortSignal;
  readonly #dependents = new Map<string, Promise<Dependent[]>>();
  readonly #ownersByUid = new Map<string, Promise<OwnerReference[]>>();

  constructor(deps: SyncDeps, signal: AbortSignal) {
    this.#deps = deps;
    this.#signal = signal;
  }

  /** Whether `root` is one of the owners, or owns one of them through other objects. */
  async leadsTo(root: KubeObject, owners: readonly OwnerReference[], namespace: string, depth = 0): Promise<boolean> {
    if (owners.some(({ uid }) => uid === root.metadata.uid)) return true;
    for (const owner of depth < MAX_DEPTH ? owners : []) {
      // Built-in objects rarely own custom ones, and a custom kind that is down must not stop their deletion.
      if (isExtension(owner) && !isExtension(root)) continue;
      if (await this.leadsTo(root, await this.#ownersOf(owner, namespace), namespace, depth + 1)) return true;
    }
    return false;
  }

  /** Returns the keys of the objects in the namespace that a pod could refer to, and that belong to `root`. */
  async dependentsOf(root: KubeObject, namespace: string): Promise<string[]> {
    const listed = this.#dependents.get(namespace) ?? this.#listDependents(namespace);
    this.#dependents.set(namespace, listed);
    const keys: string[] = [];
    for (const { key, owners } of await listed) if (await this.leadsTo(root, owners, namespace)) keys.push(key);
    return keys;
  }

  async #listDependents(namespace: string): Promise<Dependent[]> {
    const dependents: Dependent[] = [];
    for (const kind of DEPENDENT_KINDS) {
      const listing = this.#deps.store.cluster.list({ apiVersion: "v1", kind, namespace }, { signal: this.#signal });
      for (const object of (await listing.catch(ignoreForbidden)) ?? []) {
        const owners = object.metadata.ownerReferences;
        if (owners) dependents.push({ key: keyOf(object), owners });
      }
    }
    return dependents;
  }

  #ownersOf({ apiVersion, kind, name, uid }: OwnerReference, namespace: string): Promise<OwnerReference[]> {
    const { store, slowKinds } = this.#deps;
    const ref = { apiVersion, kind, namespace, name };
    const read = async (): Promise<OwnerReference[]> => {
      const owner = await slowKinds
        .limit(ref, () => store.cluster.get(ref, { signal: this.#signal }))
        .catch(ignoreForbidden);
      return (owner?.metadata.uid === uid && owner.metadata.ownerReferences) || [];
    };
    const owners = this.#ownersByUid.get(uid) ?? read();
    this.#ownersByUid.set(uid, owners);
    return owners;
  }
}
