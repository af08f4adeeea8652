import type { KubeObject } from "../../../src/base/object.ts";
import { hasPathPrefix, type Incoming, type Interpreter, serviceAt } from "./data-plane.ts";

interface Ingress extends KubeObject {
  spec: {
    rules: {
      host: string;
      http: { paths: { path: string; backend: { service: { name: string; port: { number: number } } } }[] };
    }[];
  };
}

const setting = (ingress: Ingress, name: string) =>
  ingress.metadata.annotations?.[`nginx.ingress.kubernetes.io/${name}`];

function cookieOf({ headers }: Incoming, name: string | undefined): string | undefined {
  const pairs = (headers.cookie ?? "").split(/; */).map((pair) => pair.split("="));
  return pairs.find(([key]) => key === name)?.[1];
}

/** Decides by header, then by cookie, then by weight. */
function choosesCanary(canary: Ingress, request: Incoming, random: () => number): boolean {
  const header = request.headers[setting(canary, "canary-by-header")?.toLowerCase() ?? ""];
  const [value, pattern] = [setting(canary, "canary-by-header-value"), setting(canary, "canary-by-header-pattern")];
  if (header !== undefined && (value ? header === value : pattern && new RegExp(pattern).test(header))) return true;
  for (const word of [value || pattern ? undefined : header, cookieOf(request, setting(canary, "canary-by-cookie"))]) {
    if (word === "always" || word === "never") return word === "always";
  }
  return (
    random() * Number(setting(canary, "canary-weight-total") ?? 100) < Number(setting(canary, "canary-weight") ?? 0)
  );
}

export const nginxPlane: Interpreter = (objects, request, random) => {
  const locations = (objects as Ingress[])
    .filter(({ kind }) => kind === "Ingress")
    .flatMap((ingress) =>
      ingress.spec.rules
        .filter(({ host }) => host === request.url.hostname)
        .flatMap(({ http }) => http.paths.map(({ path, backend: { service } }) => ({ ingress, path, service }))),
    )
    .filter(({ path }) => hasPathPrefix(request.url.pathname, path))
    .sort((a, b) => b.path.length - a.path.length);
  const main = locations.find(({ ingress }) => setting(ingress, "canary") !== "true");
  if (!main) return "no location";
  const canary = locations.find(({ ingress, path }) => setting(ingress, "canary") === "true" && path === main.path);

  // The main Ingress's session cookie names an upstream, and takes precedence over every canary rule.
  const cookie =
    setting(main.ingress, "affinity") === "cookie" ? setting(main.ingress, "session-cookie-name") : undefined;
  const sticky = [main, canary].filter(
    (each) => cookie && each && setting(each.ingress, "affinity-canary-behavior") !== "legacy",
  );
  const held = sticky.find((each) => each?.service.name === cookieOf(request, cookie));
  const chosen = held ?? (canary && choosesCanary(canary.ingress, request, random) ? canary : main);

  const target = setting(main.ingress, "mirror-target");
  const mirror = target && new URL(target.replace("$request_uri", ""));
  return {
    to: serviceAt(chosen.service.name, main.ingress, chosen.service.port.number),
    mirrors: mirror ? [serviceAt(mirror.hostname, main.ingress, Number(mirror.port || 80))] : [],
    setCookies: !held && sticky.includes(chosen) ? [`${cookie}=${chosen.service.name}; Path=/`] : [],
  };
};
