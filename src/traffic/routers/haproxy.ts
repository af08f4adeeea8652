// HAProxy Kubernetes Ingress: leaves the user's Ingress unchanged, and adds canary Services with a `route-acl`
// annotation, each with an Ingress of its own.
import { digest } from "../../base/digest.ts";
import { type KubeObject, nameWithSuffix, TRACK_LABEL } from "../../base/object.ts";
import type { MatchSpec, StringMatch } from "../../policy/schema/traffic.ts";
import { escapeRegex, patternOf } from "../conditions.ts";
import {
  annotationsWithPrefix,
  assertNotDefaultBackend,
  copyIngress,
  INGRESS,
  type IngressPath,
  type IngressSpec,
  isIngressTo,
  pathsOf,
  targetsService,
} from "../ingress.ts";
import { isSelectedRoute, routeError, siblingObject, specOf, withAnnotations, withSpec } from "../objects.ts";
import type { RouteContext, Split } from "../port.ts";
import type { Router } from "../router.ts";
import { anyPort, selector } from "../series.ts";
import { ratioOf } from "../weights.ts";

const PREFIXES = ["haproxy.org/", "haproxy.com/", "ingress.kubernetes.io/"];

/** The path as the client sent it. A backend is chosen after `path-rewrite`, so `path` itself may have changed. */
const REQUEST_PATH = "var(txn.path)";

/** The host whose rules the controller chose: `.example.com` for a wildcard, and empty for rules with no host. */
const MATCHED_HOST = "var(txn.host_match)";

type HostPath = IngressPath & { host?: string };

/** Escapes a pattern as one word of HAProxy's configuration, where spaces, quotes and `#` are special. */
function escapeConfigWord(pattern: string): string {
  return pattern.replace(/\\?[ "'#]|\\./g, (part) =>
    /[ "'#]$/.test(part) ? `\\x5cx${part.charCodeAt(part.length - 1).toString(16)}` : part.replaceAll("\\", "\\x5c"),
  );
}

const acl = (sample: string, test: StringMatch): string => `{ ${sample} -m reg ${escapeConfigWord(patternOf(test))} }`;

function aclsOf({ headers = {}, cookies = {}, query = {}, path, method }: MatchSpec): string[] {
  return [
    ...Object.entries(headers).map(([name, test]) => acl(`req.fhdr(${name})`, test)),
    ...Object.entries(cookies).map(([name, test]) => acl(`req.cook(${name})`, test)),
    ...Object.entries(query).map(([name, test]) => acl(`url_param(${name})`, test)),
    ...(path ? [acl(REQUEST_PATH, path)] : []),
    ...(method ? [`{ method ${method} }`] : []),
  ];
}

/** The controller ignores a path's last slash, unless the path is exact. */
function stemOf({ path = "/", pathType }: IngressPath): string {
  return pathType === "Exact" ? path : path.replace(/\/$/, "");
}

function pathTest(path: IngressPath): StringMatch {
  const stem = stemOf(path);
  if (path.pathType === "Exact") return { exact: stem };
  return path.pathType === "Prefix" ? { regex: `${escapeRegex(stem)}(/.*)?` } : { prefix: stem || "/" };
}

/** A route with an ACL is tried before all others, so its ACL must exclude the more specific paths of the host. */
function pathAcls(hostPath: HostPath, ingresses: KubeObject[]): string[] {
  const own = acl(REQUEST_PATH, pathTest(hostPath));
  if (hostPath.pathType === "Exact") return [own];
  const stem = stemOf(hostPath);
  const inner = ingresses
    .flatMap(pathsOf)
    .filter((other) => other.host === hostPath.host && stemOf(other).startsWith(stem))
    .filter((other) => stemOf(other) !== stem || other.pathType === "Exact");
  return [...(stem === "" ? [] : [own]), ...inner.map((other) => `!${acl(REQUEST_PATH, pathTest(other))}`)];
}

/** For the same reason, a rule with a wildcard or no host must exclude the hosts that have rules of their own. */
function hostAcls({ host }: HostPath): string[] {
  if (!host) return [`!{ ${MATCHED_HOST} -m reg . }`];
  return host.startsWith("*") ? [acl(MATCHED_HOST, { exact: host.slice(1) })] : [];
}

/** The ACL is set on a Service and has no "or", so each path and each match needs its own Service and Ingress. */
function aclObjects(
  ingress: KubeObject,
  hostPath: HostPath,
  id: string,
  acls: string[],
  context: RouteContext,
): KubeObject[] {
  const { service, canaryService } = context;
  const { host, ...path } = hostPath;
  const name = nameWithSuffix(canaryService, digest([ingress.metadata.name, host, path, id]).slice(0, 8));
  const { selector: labels, ports = [] } = specOf<{ selector: object; ports: object[] }>(service);
  const aclService = siblingObject(service, name, {
    selector: { ...labels, [TRACK_LABEL]: "canary" },
    ports: ports.map((port) => ({ ...port, nodePort: undefined })),
  });
  // The controller puts the outer braces around the annotation.
  const routeAcl = [...hostAcls(hostPath), ...pathAcls(hostPath, context.routes), ...acls];
  const inner = (routeAcl[0]?.startsWith("!") ? ["{ always_true }", ...routeAcl] : routeAcl).join(" ").slice(2, -2);
  // The controller would test the Ingress's own path on the rewritten request, so the ACL tests it instead.
  const paths = [{ path: "/", pathType: "Prefix", backend: path.backend }];
  const narrowed = withSpec(ingress, { rules: [{ host, http: { paths } }] satisfies IngressSpec["rules"] });
  // The Service is created first and deleted last. Without its ACL, the Ingress would take the host's requests.
  return [
    withAnnotations(aclService, { ...annotationsWithPrefix(service, ...PREFIXES), "haproxy.org/route-acl": inner }),
    copyIngress(narrowed, service, { name, backend: name, annotations: annotationsWithPrefix(ingress, ...PREFIXES) }),
  ];
}

/** The Service then gets only the requests that meet its ACL, and the order of two such routes cannot be chosen. */
function assertNoOwnAcl(service: KubeObject): void {
  const key = PREFIXES.map((prefix) => `${prefix}route-acl`).find((each) => service.metadata.annotations?.[each]);
  if (!key) return;
  throw routeError(
    service,
    `has the annotation ${key}, which the canary would not obey`,
    "Remove it, or use the router replicas.",
  );
}

function canaryObjects(ingress: KubeObject, context: RouteContext, { weight, match }: Split): KubeObject[] {
  assertNotDefaultBackend(ingress, context.service);
  assertNoOwnAcl(context.service);
  const { part, whole } = ratioOf(weight);
  return pathsOf(ingress)
    .filter(({ backend }) => targetsService(backend, ingress, context.service))
    .flatMap((hostPath) => [
      ...aclObjects(ingress, hostPath, "weight", [`{ rand(${whole}) lt ${part} }`], context),
      ...match.flatMap((one, index) => aclObjects(ingress, hostPath, `match-${index}`, aclsOf(one), context)),
    ]);
}

export const haproxy: Router = {
  title: "HAProxy Kubernetes Ingress",
  capabilities: { weight: "fine", match: ["headers", "cookies", "query", "method", "path"] },
  routeKinds: [INGRESS],
  createdKinds: [INGRESS, { apiVersion: "v1", kind: "Service" }],
  isRoute: isIngressTo,
  isDependency(other, search) {
    const hosts = search.routes.filter((ingress) => isIngressTo(ingress, search)).flatMap(pathsOf);
    return pathsOf(other).some(({ host }) => hosts.some((hostPath) => hostPath.host === host));
  },
  buildRouting: (context, split) => ({
    edited: [],
    created: context.routes
      .filter((ingress) => isSelectedRoute(context.traffic, ingress))
      .flatMap((ingress) => canaryObjects(ingress, context, split)),
  }),
  series({ service, canaryService }, side) {
    // A long name is truncated before its suffix, so the pattern is derived from a sample name of the same length.
    const canaryNames = escapeRegex(nameWithSuffix(canaryService, "00000000")).replace(/0{8}$/, "[0-9a-f]{8}");
    const name = side.service === canaryService ? canaryNames : escapeRegex(side.service);
    const proxy = { pattern: `${service.metadata.namespace}_(svc_)?${name}_${anyPort(service)}` };
    return {
      requests: selector("haproxy_backend_http_responses_total", { proxy }),
      errors: selector("haproxy_backend_http_responses_total", { proxy, code: "5xx" }),
      duration: { unit: "s", mean: selector("haproxy_backend_response_time_average_seconds", { proxy }) },
    };
  },
};
