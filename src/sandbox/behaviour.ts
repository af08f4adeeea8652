// How a simulated pod behaves, worked out from its image tag, environment and mounted config. The sandbox and the test
// cluster's kubelet share these rules.
import type { KubeObject } from "../base/object.ts";

/** How a simulated pod behaves. It is fixed when the pod starts, like a process that reads its settings once. */
export interface Behaviour {
  /** The share of requests answered with 500, from 0 to 1. */
  errorRate: number;
  latencyMs: number;
  /** The time from the container's start until the pod is ready. */
  startDelayMs: number;
  crashes: boolean;
  unpullable: boolean;
  neverReady: boolean;
  /** Whether the pod keeps serving for a while after SIGTERM. If false, it stops at once. */
  graceful: boolean;
}

interface ConfigRef {
  name?: string;
  secretName?: string;
  key?: string;
  optional?: boolean;
}

export interface Container {
  name: string;
  image?: string;
  command?: string[];
  args?: string[];
  lifecycle?: { preStop?: unknown };
  env?: { name: string; value?: string; valueFrom?: { configMapKeyRef?: ConfigRef; secretKeyRef?: ConfigRef } }[];
  envFrom?: { prefix?: string; configMapRef?: ConfigRef; secretRef?: ConfigRef }[];
}

interface ConfigSource {
  configMap?: ConfigRef;
  secret?: ConfigRef;
}

export interface PodSpec {
  containers: Container[];
  initContainers?: Container[];
  volumes?: (ConfigSource & { projected?: { sources?: ConfigSource[] } })[];
}

/** Looks up a ConfigMap or Secret in the pod's namespace. */
export type FindConfig = (kind: "ConfigMap" | "Secret", name: string) => KubeObject | undefined;

export interface ResolvedConfig {
  /** The keys of mounted ConfigMaps and Secrets, overridden by environment variables. */
  values: Record<string, string>;
  /** The kubelet's error message for the first required object or key that is missing. A pod with one cannot start. */
  missing?: string;
}

export function resolveConfig(spec: PodSpec, find: FindConfig): ResolvedConfig {
  const resolved: ResolvedConfig = { values: {} };
  const read = (kind: "ConfigMap" | "Secret", ref: ConfigRef | undefined): Record<string, string> => {
    const name = ref?.name ?? ref?.secretName;
    if (!ref || !name) return {};
    const object = find(kind, name);
    if (!object && !ref.optional) resolved.missing ??= `${kind.toLowerCase()} "${name}" not found`;
    const data = decoded(object);
    if (ref.key !== undefined && data[ref.key] === undefined && !ref.optional) {
      resolved.missing ??= `couldn't find key ${ref.key} in ${kind} ${name}`;
    }
    return data;
  };
  for (const source of spec.volumes?.flatMap((volume) => volume.projected?.sources ?? [volume]) ?? []) {
    Object.assign(resolved.values, read("ConfigMap", source.configMap), read("Secret", source.secret));
  }
  for (const container of containersOf(spec)) {
    for (const { prefix = "", configMapRef, secretRef } of container.envFrom ?? []) {
      const data = { ...read("ConfigMap", configMapRef), ...read("Secret", secretRef) };
      for (const [key, value] of Object.entries(data)) resolved.values[prefix + key] = value;
    }
    for (const { name, value, valueFrom } of container.env ?? []) {
      const ref = valueFrom?.configMapKeyRef ?? valueFrom?.secretKeyRef;
      const found = ref ? read(valueFrom?.secretKeyRef ? "Secret" : "ConfigMap", ref)[ref.key ?? ""] : value;
      if (found !== undefined) resolved.values[name] = found;
    }
  }
  return resolved;
}

/**
 * podinfo's `--random-error` fails one request in three with one of three status codes, and only one of those codes is
 * a 5xx.
 */
const PODINFO_ERROR_RATE = 1 / 9;

/**
 * | Behaviour    | Word in the image tag | Variable or config key | podinfo's flag   |
 * |--------------|-----------------------|------------------------|------------------|
 * | errorRate    | `errors30` (percent)  | `ERROR_RATE=0.3`       | `--random-error` |
 * | latencyMs    | `slow800`             | `LATENCY_MS=800`       |                  |
 * | startDelayMs | `start5000`           | `START_DELAY_MS=5000`  |                  |
 * | crashes      | `crash`               | `CRASH=true`           |                  |
 * | unpullable   | `missing`             |                        |                  |
 * | neverReady   | `unready`             | `NEVER_READY=true`     | `--unready`      |
 * | graceful     | `graceful`            | `GRACEFUL=true`        |                  |
 *
 * Words in a tag are separated by dashes, as in `web:v2-errors30-graceful`. A `preStop` hook also makes a pod graceful.
 */
export function behaviourOf(spec: PodSpec, values: Record<string, string>): Behaviour {
  const containers = containersOf(spec);
  const words = containers.flatMap(({ image = "" }) => /:([^:/@]+)(@|$)/.exec(image)?.[1]?.split("-") ?? []);
  const flags = containers.flatMap(({ command = [], args = [] }) => [...command, ...args]);
  const podinfo = (flag: string): boolean =>
    flags.includes(`--${flag}`) ||
    flags.includes(`--${flag}=true`) ||
    values[`PODINFO_${flag.toUpperCase().replaceAll("-", "_")}`] === "true";
  const amount = (variable: string, word: string, divisor = 1): number | undefined => {
    const tagged = words.find((each) => each.startsWith(word) && /^\d+$/.test(each.slice(word.length)));
    const value = tagged ? Number(tagged.slice(word.length)) / divisor : Number.parseFloat(values[variable] ?? "");
    return value >= 0 && Number.isFinite(value) ? value : undefined;
  };
  const isSet = (variable: string, word: string): boolean => values[variable] === "true" || words.includes(word);
  return {
    errorRate: Math.min(1, amount("ERROR_RATE", "errors", 100) ?? (podinfo("random-error") ? PODINFO_ERROR_RATE : 0)),
    latencyMs: amount("LATENCY_MS", "slow") ?? 0,
    startDelayMs: amount("START_DELAY_MS", "start") ?? 0,
    crashes: isSet("CRASH", "crash"),
    unpullable: words.includes("missing"),
    neverReady: isSet("NEVER_READY", "unready") || podinfo("unready"),
    graceful: isSet("GRACEFUL", "graceful") || containers.some(({ lifecycle }) => lifecycle?.preStop !== undefined),
  };
}

function containersOf(spec: PodSpec): Container[] {
  return [...(spec.initContainers ?? []), ...spec.containers];
}

function decoded(object: KubeObject | undefined): Record<string, string> {
  const data = (object?.data ?? {}) as Record<string, string>;
  if (object?.kind !== "Secret") return data;
  return Object.fromEntries(Object.entries(data).map(([key, value]) => [key, Buffer.from(value, "base64").toString()]));
}
