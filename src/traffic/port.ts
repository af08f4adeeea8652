// The values that pass between a release and its router. The Router interface, with how to add one, is in router.ts.
import type { KubeObject } from "../base/object.ts";
import type { MatchSpec, Traffic } from "../policy/schema/traffic.ts";

/** How requests are divided between the versions. A request that is neither matched nor weighted goes to stable. */
export interface Split {
  /** Percent of the unmatched requests that go to the canary. */
  weight: number;
  /** A request that meets any of these matches goes to the canary. */
  match: MatchSpec[];
  /** Percent of the unmatched requests that are also copied to the canary, whose replies are dropped. */
  mirror: number;
  /** Whether the policy's session affinity applies. It is switched off when a side has to be drained. */
  sticky: boolean;
}

export const ALL_STABLE: Split = { weight: 0, match: [], mirror: 0, sticky: false };

export function usesCanary({ weight, match, mirror }: Split): boolean {
  return weight > 0 || match.length > 0 || mirror > 0;
}

/** A router's input. All of it is plain JSON, and the objects are as git declares them, not as the cluster has them. */
export interface RouteContext {
  traffic: Traffic;
  workload: KubeObject;
  /** The user's Service. While a split exists, it selects only stable's pods. */
  service: KubeObject;
  /** The name of a Service with the same ports that selects only the canary's pods. The release creates it. */
  canaryService: string;
  /** The result of `findRoutes`: the user's routes to the Service, followed by the router's dependencies. */
  routes: KubeObject[];
  /** The release's id, from which session cookies are derived. */
  release: string;
}

/** A router's output: the objects that implement a split. */
export interface Routing {
  /** Modified copies of the user's routes. They are applied after `created`, and restored when the split ends. */
  edited: KubeObject[];
  /** Objects that exist only for the release. They are applied in order and deleted in reverse. */
  created: KubeObject[];
}
