import { type KubeObject, keyOf, type ObjectRef, refKey } from "../../../src/base/object.ts";
import type { TestCluster } from "../harness/cluster.ts";
import { PROXY_LAG_MS, type Reply } from "../harness/service-proxy.ts";
import type { Interpreter } from "./data-plane.ts";
import { gatewayPlane } from "./gateway-plane.ts";
import { istioPlane } from "./istio-plane.ts";
import { nginxPlane } from "./nginx-plane.ts";

const PLANES: Record<string, { interpret: Interpreter; apiVersion: string; kinds: string[] }> = {
  "gateway-api": { interpret: gatewayPlane, apiVersion: "gateway.networking.k8s.io/v1", kinds: ["HTTPRoute"] },
  istio: { interpret: istioPlane, apiVersion: "networking.istio.io/v1", kinds: ["VirtualService", "DestinationRule"] },
  nginx: { interpret: nginxPlane, apiVersion: "networking.k8s.io/v1", kinds: ["Ingress"] },
};

export const INTERPRETED = Object.keys(PLANES);

export interface RoutedRequest {
  method?: string;
  path?: string;
  headers?: Record<string, string>;
}

export interface RouteProxy {
  /** A request for shop.example.com. Status 0 means that no pod answered. */
  send(request?: RoutedRequest): Promise<Reply>;
  /** The replies to mirrored requests, which clients never see. */
  readonly mirrored: Reply[];
  /** The objects that the proxy routes by. They lag behind the cluster's. */
  objects(): KubeObject[];
  /** Every version of those objects, in order. */
  readonly history: KubeObject[];
  /** Whether the proxy's objects match the cluster's. */
  isCurrent(): Promise<boolean>;
}

/** The generator is seeded, so that the split of a fixed number of requests is repeatable. */
function generator(): () => number {
  let state = 1;
  return () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
}

/** Simulates one router's data plane in one namespace, in front of the Service proxy and with the same update delay. */
export async function startRouteProxy(real: TestCluster, router: string, namespace: string): Promise<RouteProxy> {
  const plane = PLANES[router];
  if (!plane) throw new Error(`no proxy follows ${router}`);
  const known = new Map<string, KubeObject>();
  const history: KubeObject[] = [];
  const watcher = {
    changed(object: KubeObject) {
      history.push(object);
      setTimeout(() => known.set(keyOf(object), object), PROXY_LAG_MS);
    },
    deleted: (ref: ObjectRef) => void setTimeout(() => known.delete(refKey(ref)), PROXY_LAG_MS),
  };
  const queries = plane.kinds.map((kind) => ({ apiVersion: plane.apiVersion, kind, namespace }));
  await Promise.all(queries.map((query) => real.api.watch(query, watcher, real.signal)));
  const random = generator();
  const mirrored: Reply[] = [];
  const objects = () => [...known.values()];
  return {
    mirrored,
    objects,
    history,
    async isCurrent() {
      const held = (await Promise.all(queries.map((query) => real.api.list(query)))).flat();
      const isKnown = (object: KubeObject) =>
        known.get(keyOf(object))?.metadata.resourceVersion === object.metadata.resourceVersion;
      return held.length === known.size && held.every(isKnown);
    },
    async send({ method = "GET", path = "/", headers = {} } = {}) {
      const url = new URL(path, "http://shop.example.com");
      const decision = plane.interpret(objects(), { method, url, headers }, random);
      if (typeof decision === "string") return { status: 0, headers: {}, body: decision };
      for (const to of decision.mirrors)
        void real.proxy.send(to, { method, path, headers }).then((copy) => mirrored.push(copy));
      const reply = await real.proxy.send(decision.to, { method, path, headers });
      return { ...reply, headers: { ...reply.headers, "set-cookie": decision.setCookies } };
    },
  };
}
