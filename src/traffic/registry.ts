import type { Router } from "./router.ts";
import { alb } from "./routers/alb.ts";
import { apisix } from "./routers/apisix.ts";
import { appMesh } from "./routers/appmesh.ts";
import { contour } from "./routers/contour.ts";
import { gatewayApi } from "./routers/gateway-api.ts";
import { gloo } from "./routers/gloo.ts";
import { haproxy } from "./routers/haproxy.ts";
import { istio } from "./routers/istio.ts";
import { knative } from "./routers/knative.ts";
import { kuma } from "./routers/kuma.ts";
import { linkerd } from "./routers/linkerd.ts";
import { nginx } from "./routers/nginx.ts";
import { osm } from "./routers/osm.ts";
import { replicas } from "./routers/replicas.ts";
import { skipper } from "./routers/skipper.ts";
import { smi } from "./routers/smi.ts";
import { traefik } from "./routers/traefik.ts";

/** Every router, by the name that a policy's `traffic.router` takes. router.ts says how to add one. */
export const ROUTERS: ReadonlyMap<string, Router> = new Map([
  ["replicas", replicas],
  ["gateway-api", gatewayApi],
  ["istio", istio],
  ["linkerd", linkerd],
  ["kuma", kuma],
  ["contour", contour],
  ["gloo", gloo],
  ["traefik", traefik],
  ["skipper", skipper],
  ["apisix", apisix],
  ["haproxy", haproxy],
  ["alb", alb],
  ["knative", knative],
  ["nginx", nginx],
  ["smi", smi],
  ["osm", osm],
  ["appmesh", appMesh],
]);
