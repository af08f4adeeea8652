import type { KubeObject, Metadata } from "../base/object.ts";

/** Keys by which Belay, Kubernetes or another deploy tool tracks one object. On a copy they would claim or protect it. */
const TRACKING_KEYS =
  /^(belay|deployment\.kubernetes\.io|applyset\.kubernetes\.io|(meta\.)?helm\.sh|argocd\.argoproj\.io|\w+\.toolkit\.fluxcd\.io)\/|\/last-applied-configuration$/;

function withoutTrackingKeys(values: Record<string, string> | undefined): Record<string, string> | undefined {
  const kept = Object.entries(values ?? {}).filter(([key]) => !TRACKING_KEYS.test(key));
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}

/** The labels and annotations that a temporary copy of the object may carry, since admission control may require them. */
export function portableMetadataOf({ metadata }: KubeObject): Pick<Metadata, "labels" | "annotations"> {
  const [labels, annotations] = [metadata.labels, metadata.annotations].map(withoutTrackingKeys);
  return { ...(labels && { labels }), ...(annotations && { annotations }) };
}
