import type { KubeObject } from "../../../src/base/object.ts";
import { draw, hasPathPrefix, type Incoming, type Interpreter, matchesWhole } from "./data-plane.ts";

interface ValueMatch {
  name: string;
  type: string;
  value: string;
}

interface Backend {
  name: string;
  namespace?: string;
  port: number;
  weight: number;
  filters?: Filter[];
}

interface Filter {
  responseHeaderModifier?: { add?: { name: string; value: string }[] };
  requestMirror?: { backendRef: Backend; percent?: number; fraction?: { numerator: number; denominator: number } };
}

interface Match {
  path: { type: string; value: string };
  method?: string;
  headers?: ValueMatch[];
  queryParams?: ValueMatch[];
}

/** As the API server returns it, with defaults filled in. */
interface Route extends KubeObject {
  spec: { hostnames?: string[]; rules: { matches: Match[]; backendRefs?: Backend[]; filters?: Filter[] }[] };
}

const holds = ({ type, value }: Omit<ValueMatch, "name">, given: string | null | undefined) =>
  type === "Exact" ? given === value : matchesWhole(value, given);

function fits({ path, method, headers = [], queryParams = [] }: Match, request: Incoming): boolean {
  const { pathname, searchParams } = request.url;
  return (
    (path.type === "PathPrefix" ? hasPathPrefix(pathname, path.value) : holds(path, pathname)) &&
    (!method || method === request.method) &&
    headers.every((header) => holds(header, request.headers[header.name.toLowerCase()])) &&
    queryParams.every((parameter) => holds(parameter, searchParams.get(parameter.name)))
  );
}

/**
 * Gateway API's precedence: exact path, longest prefix, method, most headers, most parameters, and then first listed.
 */
function byPrecedence(a: Match, b: Match): number {
  const rank = ({ path, method, headers = [], queryParams = [] }: Match) =>
    [path.type === "Exact", path.value.length, Boolean(method), headers.length, queryParams.length].map(Number);
  return (
    rank(b)
      .map((value, index) => value - (rank(a)[index] ?? 0))
      .find(Boolean) ?? 0
  );
}

export const gatewayPlane: Interpreter = (objects, request, random) => {
  const [best] = (objects as Route[])
    .filter(({ kind, spec }) => kind === "HTTPRoute" && (spec.hostnames?.includes(request.url.hostname) ?? true))
    .flatMap((route) => route.spec.rules.flatMap((rule) => rule.matches.map((match) => ({ route, rule, match }))))
    .filter(({ match }) => fits(match, request))
    .sort((a, b) => byPrecedence(a.match, b.match));
  const backend = best && draw(best.rule.backendRefs ?? [], ({ weight }) => weight, random);
  if (!best || !backend) return "no rule with a backend fits";
  const at = ({ name, namespace = best.route.metadata.namespace ?? "", port }: Backend) => ({
    namespace,
    service: name,
    port,
  });
  const filters = [...(best.rule.filters ?? []), ...(backend.filters ?? [])];
  return {
    to: at(backend),
    mirrors: filters.flatMap(({ requestMirror }) => {
      if (!requestMirror) return [];
      const { backendRef, percent = 100, fraction = { numerator: percent, denominator: 100 } } = requestMirror;
      return random() * fraction.denominator < fraction.numerator ? [at(backendRef)] : [];
    }),
    setCookies: filters
      .flatMap(({ responseHeaderModifier }) => responseHeaderModifier?.add ?? [])
      .flatMap(({ name, value }) => (name.toLowerCase() === "set-cookie" ? [value] : [])),
  };
};
