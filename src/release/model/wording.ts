import type { MetricResult } from "../../analysis/port.ts";
import type { KubeObject } from "../../base/object.ts";
import { imagesOf } from "../../base/pod-template.ts";
import { asSentence, plural, shortRevision } from "../../base/text.ts";
import type { Stage } from "../../policy/schema/rollout.ts";
import type { Version } from "./version.ts";

/** `namespace/name`, as a subject line begins. */
export function namespacedName({ metadata }: KubeObject): string {
  return `${metadata.namespace}/${metadata.name}`;
}

function shortImage(image: string): string {
  return image.slice(image.lastIndexOf("/") + 1).replace(/(@sha256:[\da-f]{12})[\da-f]+$/, "$1");
}

/** The image that tells this version from the other, or where none does, its commit too. */
export function versionLabel(version: Version, other: Version): string {
  const images = imagesOf(version.template);
  const telling = images.find((image) => !imagesOf(other.template).includes(image));
  if (telling) return shortImage(telling);
  const image = shortImage(images[0] ?? "the version");
  return version.revision && version.id !== other.id ? `${image} (${shortRevision(version.revision)})` : image;
}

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

/** Each result's sentence, unless it was `said` already, and the query of each that failed or was `said`. */
export function describeChecks(results: readonly MetricResult[], said = ""): string[] {
  return results.flatMap(({ name, summary, verdict, query }) => {
    const asked = verdict === "pass" ? undefined : query?.replace(/\s+/g, " ");
    if (said.includes(summary.replace(/\.$/, ""))) return asked ? [`Query of ${name}: ${asked}`] : [];
    return asked && verdict === "fail" ? [asSentence(summary), `  Query: ${asked}`] : [asSentence(summary)];
  });
}
