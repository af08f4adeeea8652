import { deepEqual } from "../../../src/base/digest.ts";
import type { KubeObject } from "../../../src/base/object.ts";
import { draw, type Incoming, type Interpreter, matchesWhole, serviceAt } from "./data-plane.ts";

interface Test {
  exact?: string;
  prefix?: string;
  regex?: string;
}

interface Target {
  host: string;
  subset?: string;
  port?: { number: number };
}

interface Match {
  uri?: Test;
  method?: Test;
  headers?: Record<string, Test>;
  queryParams?: Record<string, Test>;
}

interface Rule {
  match?: Match[];
  route: { destination: Target; weight?: number; headers?: { response?: { add?: Record<string, string> } } }[];
  mirror?: Target;
  mirrorPercentage?: { value: number };
}

interface Config extends KubeObject {
  spec: { hosts?: string[]; http?: Rule[]; host?: string; subsets?: { name: string }[] };
}

function holds({ exact, prefix, regex }: Test, given: string | null | undefined): boolean {
  if (typeof given !== "string") return false;
  return regex ? matchesWhole(regex, given) : prefix ? given.startsWith(prefix) : given === exact;
}

function fits({ uri, method, headers = {}, queryParams = {} }: Match, request: Incoming): boolean {
  return (
    (!uri || holds(uri, request.url.pathname)) &&
    (!method || holds(method, request.method)) &&
    // Istio requires lower-case header names, so any other name never matches.
    Object.entries(headers).every(([name, test]) => holds(test, request.headers[name])) &&
    Object.entries(queryParams).every(([name, test]) => holds(test, request.url.searchParams.get(name)))
  );
}

export const istioPlane: Interpreter = (objects, request, random) => {
  const configs = objects as Config[];
  const service = configs.find(({ spec }) => spec.hosts?.includes(request.url.hostname));
  const rule = service?.spec.http?.find(({ match = [{}] }) => match.some((each) => fits(each, request)));
  const backend =
    rule?.route.length === 1 ? rule.route[0] : draw(rule?.route ?? [], ({ weight = 0 }) => weight, random);
  if (!service || !rule || !backend) return "no route";
  const at = ({ host, port }: Target) => serviceAt(host, service, port?.number);
  // Envoy has a cluster for a subset only if a DestinationRule for that very host defines it.
  const exists = ({ host, subset }: Target) =>
    !subset ||
    configs.some(
      (config) =>
        deepEqual(serviceAt(config.spec.host ?? "", config), serviceAt(host, service)) &&
        config.spec.subsets?.some(({ name }) => name === subset),
    );
  if (!exists(backend.destination)) return "no cluster";
  const { mirror, mirrorPercentage = { value: 100 } } = rule;
  return {
    to: at(backend.destination),
    mirrors: mirror && exists(mirror) && random() * 100 < mirrorPercentage.value ? [at(mirror)] : [],
    setCookies: Object.entries(backend.headers?.response?.add ?? {}).flatMap(([name, value]) =>
      name.toLowerCase() === "set-cookie" ? [value] : [],
    ),
  };
};
