import { isIPv6 } from "node:net";
import type { KubeObject } from "../base/object.ts";
import { Problem } from "../base/problem.ts";

interface ServiceSpec {
  clusterIP?: string;
  ports?: { name?: string; port: number; protocol?: string; appProtocol?: string }[];
}

export interface CanaryAddress {
  scheme: "http" | "https";
  /** `<service>.<namespace>.svc` */
  host: string;
  /** The cluster IP, in brackets if it is IPv6. A headless Service has none. */
  ip?: string;
  port: number;
}

/** Returns the address of the Service's first TCP port, or of the port that `wanted` gives by number or name. */
export function canaryAddress(service: KubeObject, wanted?: number | string): CanaryAddress {
  const { name, namespace } = service.metadata;
  const { clusterIP, ports = [] } = (service.spec ?? {}) as ServiceSpec;
  const usable = ports.filter(({ protocol = "TCP" }) => protocol === "TCP");
  const chosen = usable.find((each) => wanted === undefined || each.port === Number(wanted) || each.name === wanted);
  if (!chosen) {
    throw new Problem(`Service ${namespace}/${name} has no TCP port ${wanted ?? ""}`.trim(), {
      remedy: usable.length > 0 ? `Name one of ${usable.map((each) => each.name ?? each.port).join(", ")}.` : undefined,
    });
  }
  const secure = /^https(-|$)/.test(chosen.appProtocol ?? chosen.name ?? "");
  const ip = clusterIP && clusterIP !== "None" ? clusterIP : undefined;
  return {
    scheme: secure ? "https" : "http",
    host: `${name}.${namespace}.svc`,
    ip: ip && isIPv6(ip) ? `[${ip}]` : ip,
    port: chosen.port,
  };
}

export function hasTcpPort(service: KubeObject): boolean {
  return ((service.spec ?? {}) as ServiceSpec).ports?.some(({ protocol = "TCP" }) => protocol === "TCP") ?? false;
}
