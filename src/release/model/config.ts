import { deepEqual } from "../../base/digest.ts";
import { type KubeObject, keyOf } from "../../base/object.ts";

/** Set to "false" on a ConfigMap or Secret, it keeps that object out of every version. */
export const TRACK_CONFIG_ANNOTATION = "belay/track-config";

type Fields = Record<string, unknown>;

export function isTracked(config: KubeObject): boolean {
  const optedOut = String(config.metadata.annotations?.[TRACK_CONFIG_ANNOTATION]) === "false";
  return !optedOut && config.type !== "kubernetes.io/service-account-token";
}

/** What pods would read, however it was spelled. */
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

/** The first object, with the second's content. */
export function withContent(object: KubeObject, from: KubeObject): KubeObject {
  const { data: _data, binaryData: _binaryData, stringData: _stringData, ...rest } = object;
  const fields = ["data", "binaryData", "stringData"].filter((field) => from[field] !== undefined);
  return { ...rest, ...Object.fromEntries(fields.map((field) => [field, from[field]])) };
}

export function findByKey(objects: readonly KubeObject[], key: string): KubeObject | undefined {
  return objects.find((object) => keyOf(object) === key);
}
