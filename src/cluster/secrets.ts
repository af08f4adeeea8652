import { Problem } from "../base/problem.ts";
import type { Cluster } from "./port.ts";

/** Reads a Secret's decoded values. Nothing is cached, so that rotated credentials take effect. */
export type ReadSecret = (
  ref: { name: string; namespace?: string },
  signal?: AbortSignal,
) => Promise<Record<string, string>>;

export function secretReader(cluster: Cluster, defaultNamespace: string): ReadSecret {
  return async ({ name, namespace = defaultNamespace }, signal) => {
    const secret = await cluster.get({ apiVersion: "v1", kind: "Secret", namespace, name }, { signal });
    if (!secret) throw new Problem(`Secret ${namespace}/${name} does not exist`, { remedy: "Create it." });
    const data = Object.entries((secret.data ?? {}) as Record<string, string>);
    return Object.fromEntries(data.map(([key, value]) => [key, Buffer.from(value, "base64").toString()]));
  };
}
