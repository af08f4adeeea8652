// "Config" means the ConfigMaps and Secrets that a workload's pods read.
import { deepEqual } from "../../base/digest.ts";
import { type KubeObject, keyOf } from "../../base/object.ts";

/**
 * Set to "false" on a ConfigMap or Secret, this keeps the object out of every version, so a change starts no release.
 */
export const TRACK_CONFIG_ANNOTATION = "belay/track-config";

type Fields = Record<string, unknown>;

/** Whether a change to this ConfigMap or Secret makes a new version of the workloads that read it. */
export function isTracked(config: KubeObject): boolean {
  const optedOut = String(config.metadata.annotations?.[TRACK_CONFIG_ANNOTATION]) === "false";
  return !optedOut && config.type !== "kubernetes.io/service-account-token";
}

/** The keys and values that pods would read, whether they are in `data`, `binaryData` or `stringData`. */
export function contentOf({ data, binaryData, stringData }: KubeObject): Fields {
  const encoded = Object.entries(stringData ?? {}).map(([key, text]) => [
    key,
    Buffer.from(`${text}`).toString("base64"),
  ]);
  return { ...(binaryData as Fields), ...(data as Fields), ...Object.fromEntries(encoded) };
}

export function sameContent(a: KubeObject, b: KubeObject): boolean {
  return a === b || deepEqual(contentOf(a), contentOf(b));
}

/** A copy of `object` with the content of `from`. */
export function withContent(object: KubeObject, from: KubeObject): KubeObject {
  const { data: _data, binaryData: _binaryData, stringData: _stringData, ...rest } = object;
  const fields = ["data", "binaryData", "stringData"].filter((field) => from[field] !== undefined);
  return { ...rest, ...Object.fromEntries(fields.map((field) => [field, from[field]])) };
}

export function findByKey(objects: readonly KubeObject[], key: string): KubeObject | undefined {
  return objects.find((object) => keyOf(object) === key);
}
