import type { KubeObject } from "../base/object.ts";
import type { MatchSpec, Traffic } from "../policy/schema/traffic.ts";

/** Where requests go. What is neither matched nor weighted goes to stable. */
export interface Split {
  /** Percent of the unmatched requests that go to the canary. */
  weight: number;
  /** A request that fits any of these goes to the canary. */
  match: MatchSpec[];
  /** Percent of the unmatched requests that are also copied to the canary, whose replies are dropped. */
  mirror: number;
  /** Whether the policy's affinity applies. It is off once traffic must leave a side. */
  sticky: boolean;
}

export const ALL_STABLE: Split = { weight: 0, match: [], mirror: 0, sticky: false };

export function usesCanary({ weight, match, mirror }: Split): boolean {
  return weight > 0 || match.length > 0 || mirror > 0;
}

/** What a router works on. All of it is plain JSON, as git declares it. */
export interface RouteContext {
  traffic: Traffic;
  workload: KubeObject;
  /** The user's Service. While a split exists it reaches stable alone. */
  service: KubeObject;
  /** The name of the Service, with the same ports, that reaches the canary alone. */
  canaryService: string;
  /** What `findRoutes` gave. */
  routes: KubeObject[];
  /** Differs for each release, for cookie values. */
  release: string;
}

/** A split as objects. */
export interface Routing {
  /** Changed copies of the user's routes. They are applied after `created`, and go back to what git says. */
  edited: KubeObject[];
  /** Objects that exist only for the release. They are applied in order and deleted in reverse. */
  created: KubeObject[];
}

/** One version's pods, by each name that a data plane may know them by. */
export interface MeasuredPods {
  /** The name of the object that owns them. */
  workload: string;
  /** The Service that reaches them: the context's `canaryService`, or the user's. */
  service: string;
  /** A regular expression for the names of exactly these pods. */
  pods: string;
}
