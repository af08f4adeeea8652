// Shared by the three simulated data planes. They use none of the routers' code, and follow each API's documentation.
import type { KubeObject } from "../../../src/base/object.ts";
import type { Destination } from "../harness/service-proxy.ts";

export interface Incoming {
  method: string;
  url: URL;
  /** By lower-case name. */
  headers: Record<string, string | undefined>;
}

interface Decision {
  to: Destination;
  mirrors: Destination[];
  setCookies: string[];
}

/** Decides where a request goes, given the namespace's objects. A string says why the request has no route. */
export type Interpreter = (objects: KubeObject[], request: Incoming, random: () => number) => Decision | string;

export function draw<T>(choices: T[], weightOf: (choice: T) => number, random: () => number): T | undefined {
  let left = random() * choices.reduce((sum, choice) => sum + weightOf(choice), 0);
  return choices.find((choice) => {
    left -= weightOf(choice);
    return left < 0;
  });
}

export function matchesWhole(pattern: string, value: string | null | undefined): boolean {
  return typeof value === "string" && new RegExp(`^(?:${pattern})$`).test(value);
}

export function hasPathPrefix(path: string, prefix: string): boolean {
  return `${path}/`.startsWith(`${prefix.replace(/\/$/, "")}/`);
}

/** `web`, or `web.shop.svc.cluster.local`. */
export function serviceAt(host: string, holder: KubeObject, port?: number): Destination {
  const [service = "", namespace = holder.metadata.namespace ?? ""] = host.split(".");
  return { namespace, service, port };
}
