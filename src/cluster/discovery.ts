import { ClusterError, type KindRef } from "./port.ts";
import { type Transport, unlessAborted } from "./transport.ts";

/** An API version becomes part of a URL, so one that does not match this is never looked up. */
const API_VERSION = /^([a-z0-9][a-z0-9.-]*\/)?[a-z0-9][a-z0-9-]*$/;

export interface ApiResource {
  /** `/api/v1` or `/apis/<group>/<version>`. */
  root: string;
  plural: string;
  namespaced: boolean;
}

interface ResourceList {
  resources?: { name: string; kind: string; namespaced: boolean }[];
}

interface Lookup {
  kinds: Promise<Map<string, ApiResource>>;
  callers: number;
  controller: AbortController;
}

/**
 * Finds the URL path of a kind. It asks only about API versions in use, so an unrelated broken aggregated API is
 * harmless.
 */
export class Discovery {
  readonly #transport: Transport;
  readonly #cache = new Map<string, Map<string, ApiResource>>();
  readonly #lookups = new Map<string, Lookup>();

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  async find({ apiVersion, kind }: KindRef, signal?: AbortSignal): Promise<ApiResource | undefined> {
    const cached = this.#cache.get(apiVersion)?.get(kind);
    if (cached || !API_VERSION.test(apiVersion)) return cached;
    const lookup = this.#lookups.get(apiVersion) ?? this.#startLookup(apiVersion);
    lookup.callers++;
    try {
      return (await unlessAborted(lookup.kinds, signal)).get(kind);
    } finally {
      if (--lookup.callers === 0) {
        this.#lookups.delete(apiVersion);
        lookup.controller.abort();
      }
    }
  }

  /** Call this when the server no longer serves a kind's cached path. */
  invalidate({ apiVersion }: KindRef): void {
    this.#cache.delete(apiVersion);
  }

  #startLookup(apiVersion: string): Lookup {
    const controller = new AbortController();
    const lookup = { kinds: this.#fetchKinds(apiVersion, controller.signal), callers: 0, controller };
    this.#lookups.set(apiVersion, lookup);
    return lookup;
  }

  async #fetchKinds(apiVersion: string, signal: AbortSignal): Promise<Map<string, ApiResource>> {
    const root = `/${apiVersion.includes("/") ? "apis" : "api"}/${apiVersion}`;
    const kinds = new Map<string, ApiResource>();
    try {
      const list = (await this.#transport.json({
        method: "GET",
        path: root,
        urgent: true,
        signal,
      })) as ResourceList | null;
      for (const { name, kind, namespaced } of list?.resources ?? []) {
        if (!name.includes("/")) kinds.set(kind, { root, plural: name, namespaced });
      }
    } catch (error) {
      if (!(error instanceof ClusterError && error.status === 404)) throw error;
      await this.#confirmServer(signal);
    }
    this.#cache.set(apiVersion, kinds);
    return kinds;
  }

  /**
   * A proxy with no backend may answer 404 to everything, which must not be taken to mean that objects do not exist.
   */
  async #confirmServer(signal: AbortSignal): Promise<void> {
    await this.#transport.json({ method: "GET", path: "/api", urgent: true, signal }).catch((error: unknown) => {
      if (!(error instanceof ClusterError && error.status === 404)) throw error;
      throw new ClusterError(0, "Unreachable", `${this.#transport.address} is not a Kubernetes API server`);
    });
  }
}
