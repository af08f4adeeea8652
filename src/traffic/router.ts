import type { ZodObject } from "zod";
import type { KubeObject } from "../base/object.ts";
import type { RequestSeries } from "../base/request-series.ts";
import type { KindRef } from "../cluster/port.ts";
import type { Affinity, MatchSpec, Traffic } from "../policy/schema/traffic.ts";
import type { MeasuredPods, RouteContext, Routing, Split } from "./port.ts";

/** `whole` is whole percents, `fine` hundredths of a percent. */
export type Precision = "whole" | "fine";

interface RouterCapabilities {
  weight: Precision;
  match: (keyof MatchSpec)[];
  /** `all` copies every request or none. */
  mirror?: Precision | "all";
  /** The fields of the policy's affinity that it honours. Absent when it has no sticky sessions. */
  affinity?: (keyof Affinity)[];
}

/** Where routes are looked for. `routes` holds every object of the kinds that the router names. */
export type RouteSearch = Pick<RouteContext, "traffic" | "workload" | "service" | "routes">;

/** One mesh or ingress, as data and pure functions. */
export interface Router {
  title: string;
  /** What its makers say, if they have retired it. */
  retired?: string;
  capabilities: RouterCapabilities;
  /** The schema of `traffic.options`. With none, it takes no options. */
  options?: ZodObject;
  /** The kinds of the routes that it looks for in git. */
  routeKinds: KindRef[];
  /** Whether it works with no route in git. */
  routeOptional?: boolean;
  /** Other kinds that it reads from git. */
  dependencyKinds?: KindRef[];
  createdKinds: KindRef[];
  /** Whether an object of one of `routeKinds` sends requests to the Service. */
  isRoute(object: KubeObject, search: RouteSearch): boolean;
  /** Whether `express` needs an object that is not one of the routes. */
  isDependency?(object: KubeObject, search: RouteSearch): boolean;
  /** Why it cannot express a split that is within its abilities: a phrase to follow "cannot". */
  whyUnsupported?(split: Split, traffic: Traffic): string | undefined;
  buildRouting(context: RouteContext, split: Split): Routing;
  /** Absent where the data plane reports nothing. */
  whyNotAccepted?(live: KubeObject): string | undefined;
  /** Absent where its series do not tell the sides apart. */
  series?(context: RouteContext, side: MeasuredPods): RequestSeries;
  /** Whether its series go by workload, and so hold whichever router splits the traffic. */
  hasWorkloadSeries?: boolean;
}
