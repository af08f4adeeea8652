// Phrases that statuses and log entries share.
import type { MetricResult } from "../../analysis/port.ts";
import type { KubeObject } from "../../base/object.ts";
import { imagesOf } from "../../base/pod-template.ts";
import { asSentence, plural, shortRevision } from "../../base/text.ts";
import type { Stage } from "../../policy/schema/rollout.ts";
import type { Version } from "./version.ts";

/** `namespace/name`, which starts the subject of each log entry. */
export function namespacedName({ metadata }: KubeObject): string {
  return `${metadata.namespace}/${metadata.name}`;
}

function shortImage(image: string): string {
  return image.slice(image.lastIndexOf("/") + 1).replace(/(@sha256:[\da-f]{12})[\da-f]+$/, "$1");
}

/** Names a version by an image that `other` lacks. If the two have the same images, the commit is added. */
export function versionLabel(version: Version, other: Version): string {
  const images = imagesOf(version.template);
  const distinct = images.find((image) => !imagesOf(other.template).includes(image));
  if (distinct) return shortImage(distinct);
  const image = shortImage(images[0] ?? "the version");
  return version.revision && version.id !== other.id ? `${image} (${shortRevision(version.revision)})` : image;
}

/** Capitalises a plain first word, and leaves one such as `spec.replicas` as it is. */
export function capitalized(text: string): string {
  return text.replace(/^[a-z]+ /, (word) => word.charAt(0).toUpperCase() + word.slice(1));
}

export function formatPercent(share: number): string {
  return `${Math.round(share)}%`;
}

export function describeStage({ weight, replicas, match, mirror, duration, approval }: Stage): string {
  const split = [
    match && "matching requests",
    mirror && (mirror === true ? "mirror" : `mirror ${mirror}%`),
    weight === 0 ? !(match || mirror) && "preview" : weight !== undefined && `${weight}%`,
    replicas && plural(replicas, "pod"),
  ];
  const what = split.filter(Boolean).join(" and ") || "hold";
  return `${what}${duration ? ` for ${duration}` : ""}${approval ? ", then approval" : ""}`;
}

/**
 * A line for each result, with the query of each failure. A result that `reason` already quotes gets only its query.
 */
export function describeChecks(results: readonly MetricResult[], reason = ""): string[] {
  return results.flatMap(({ name, summary, verdict, query }) => {
    const shown = verdict === "pass" ? undefined : query?.replace(/\s+/g, " ");
    if (reason.includes(summary.replace(/\.$/, ""))) return shown ? [`Query of ${name}: ${shown}`] : [];
    return shown && verdict === "fail" ? [asSentence(summary), `  Query: ${shown}`] : [asSentence(summary)];
  });
}
