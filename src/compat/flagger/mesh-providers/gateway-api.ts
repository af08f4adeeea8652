import { toMs } from "../../../base/duration.ts";
import type { KubeObject } from "../../../base/object.ts";
import type { ParsedCanary } from "../canary.ts";
import type { CanaryMatch, CanaryService } from "../schema.ts";
import { type MeshProvider, routeOf } from "./port.ts";

type Test = NonNullable<CanaryMatch["uri"]>;
type HeaderChanges = NonNullable<CanaryService["headers"]>["request"];

function matchOf({ conversion }: ParsedCanary, match: CanaryMatch, index: number): object {
  const { uri, method, headers, queryParams, name: _name, ...others } = match;
  const reject = (...path: string[]): undefined => {
    const remedy = "An HTTPRoute takes uri, an exact method, and exact or regex headers and queryParams.";
    return void conversion.report(
      "error",
      ["spec", "service", "match", index, ...path],
      "cannot be expressed in an HTTPRoute",
      remedy,
    );
  };
  const test = ({ exact, regex }: Test, ...path: string[]): object | undefined => {
    if (exact) return { type: "Exact", value: exact };
    return regex ? { type: "RegularExpression", value: regex } : reject(...path);
  };
  const named = (tests: Record<string, Test> | undefined, field: string): object[] | undefined =>
    tests && Object.entries(tests).map(([name, wanted]) => ({ name, ...test(wanted, field, name) }));
  for (const field of Object.keys(others)) reject(field);
  return {
    path: uri && (uri.prefix ? { type: "PathPrefix", value: uri.prefix } : test(uri, "uri")),
    method: method && (method.exact ?? reject("method")),
    headers: named(headers, "headers"),
    queryParams: named(queryParams, "queryParams"),
  };
}

function modifierOf({ add, set, remove }: NonNullable<HeaderChanges>): object {
  const listed = (values?: Record<string, string>): object[] | undefined =>
    values && Object.entries(values).map(([name, value]) => ({ name, value }));
  return { add: listed(add), set: listed(set), remove };
}

function rewriteOf({ uri, authority, type }: NonNullable<CanaryService["rewrite"]>): object {
  const path =
    type === "ReplacePrefixMatch"
      ? { type, replacePrefixMatch: uri }
      : { type: "ReplaceFullPath", replaceFullPath: uri };
  return { hostname: authority, path: uri ? path : undefined };
}

function corsOf({ conversion }: ParsedCanary, policy: NonNullable<CanaryService["corsPolicy"]>): object {
  const { allowOrigin = [], allowOrigins = [], maxAge, ...rest } = policy;
  if (allowOrigins.some(({ exact }) => !exact))
    conversion.report(
      "warning",
      ["spec", "service", "corsPolicy", "allowOrigins"],
      "is carried over only for exact origins",
    );
  const origins = [...allowOrigin, ...allowOrigins.flatMap(({ exact }) => exact ?? [])];
  return { ...rest, allowOrigins: origins, maxAge: maxAge && Math.round(toMs(maxAge) / 1000) };
}

function filtersOf(canary: ParsedCanary, { headers, rewrite, mirror = [], corsPolicy }: CanaryService): object[] {
  return [
    headers?.request && { type: "RequestHeaderModifier", requestHeaderModifier: modifierOf(headers.request) },
    headers?.response && { type: "ResponseHeaderModifier", responseHeaderModifier: modifierOf(headers.response) },
    rewrite && { type: "URLRewrite", urlRewrite: rewriteOf(rewrite) },
    ...mirror.map((requestMirror) => ({ type: "RequestMirror", requestMirror })),
    corsPolicy && { type: "CORS", cors: corsOf(canary, corsPolicy) },
  ].filter((filter) => filter !== undefined);
}

function httpRoute(canary: ParsedCanary, service: CanaryService, version: string): KubeObject {
  const { gatewayRefs, hosts, match = [], timeout, backendTimeout, port } = service;
  if (!gatewayRefs?.length)
    canary.conversion.report("error", ["spec", "service", "gatewayRefs"], "is required with Gateway API", "Add it.");
  const matches = match.map((one, index) => matchOf(canary, one, index));
  const filters = filtersOf(canary, service);
  const rule = {
    matches: matches.length > 0 ? matches : [{ path: { type: "PathPrefix", value: "/" } }],
    filters: filters.length > 0 ? filters : undefined,
    timeouts: (timeout ?? backendTimeout) && { request: timeout, backendRequest: backendTimeout },
    backendRefs: [{ name: canary.apex, port }],
  };
  const spec = { parentRefs: gatewayRefs, hostnames: hosts, rules: [rule] };
  return routeOf(canary, `gateway.networking.k8s.io/${version}`, "HTTPRoute", spec);
}

export function gatewayApi(version: string): MeshProvider {
  return {
    traffic: { router: "gateway-api" },
    supportedFields: [
      "hosts",
      "match",
      "rewrite",
      "timeout",
      "backendTimeout",
      "headers",
      "corsPolicy",
      "gatewayRefs",
      "mirror",
    ],
    usesApplicationMetrics: true,
    routes: (canary, service) => [httpRoute(canary, service, version)],
  };
}
