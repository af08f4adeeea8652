import { type KubeObject, ROLE_LABEL } from "../base/object.ts";
import type { Finding } from "../base/problem.ts";
import { type FieldPath, parsePath } from "./field-paths.ts";
import { declaredWave, WAVE_ANNOTATION } from "./order.ts";

export const DRIFT_ANNOTATION = "belay/drift";
const IGNORE_ANNOTATION = "belay/ignore-fields";
export const PRUNE_ANNOTATION = "belay/prune";
export const REPLACE_ANNOTATION = "belay/replace";
export const READY_ANNOTATION = "belay/ready-when";

const ALLOWED_VALUES: Record<string, string[]> = {
  [DRIFT_ANNOTATION]: ["repair", "ignore"],
  [PRUNE_ANNOTATION]: ["true", "false"],
  [REPLACE_ANNOTATION]: ["true", "false"],
};

export function annotation(object: KubeObject, name: string): string | undefined {
  return object.metadata.annotations?.[name];
}

function listedFields(object: KubeObject): string[] {
  const text = annotation(object, IGNORE_ANNOTATION);
  return text ? (String(text).match(/[^\s,]+/g) ?? []) : [];
}

/** Without these Belay could not name the object, or know it as its own. */
function canBeIgnored([first, second, third]: FieldPath): boolean {
  if (first !== "metadata") return first !== "apiVersion" && first !== "kind" && first !== "*";
  const one = third !== undefined && third !== "*" && !third.startsWith("belay/");
  return (second === "labels" || second === "annotations") && one;
}

/** Fields that git sets only when the object is created. */
export function ignoredPaths(object: KubeObject): FieldPath[] {
  const listed = listedFields(object).map(parsePath);
  const paths = listed.filter((path): path is FieldPath => path !== undefined && canBeIgnored(path));
  // The control plane fills in an aggregated role's rules, whatever the manifest says.
  return object.kind === "ClusterRole" && object.aggregationRule ? [...paths, ["rules"]] : paths;
}

/** What is wrong with the annotations and labels that steer a sync. */
export function validateSyncAnnotations(object: KubeObject): Pick<Finding, "message" | "remedy">[] {
  const faults: Pick<Finding, "message" | "remedy">[] = [];
  const fault = (name: string, remedy: string): void => {
    faults.push({ message: `the annotation ${name} is ${JSON.stringify(annotation(object, name))}`, remedy });
  };
  if (Number.isNaN(declaredWave(object))) fault(WAVE_ANNOTATION, 'Write a whole number in quotes, such as "-1".');
  for (const [name, choices] of Object.entries(ALLOWED_VALUES)) {
    const value = annotation(object, name);
    if (value !== undefined && !choices.includes(value)) fault(name, `Write "${choices.join('" or "')}", in quotes.`);
  }
  for (const text of listedFields(object)) {
    const path = parsePath(text);
    if (path && canBeIgnored(path)) continue;
    faults.push({
      message: `${IGNORE_ANNOTATION} lists ${JSON.stringify(text)}, which is not a field that can be ignored`,
      remedy: "Write paths such as spec.template.spec.containers[web].image or metadata.annotations[a.io/b].",
    });
  }
  if (object.metadata.labels?.[ROLE_LABEL] !== undefined) {
    faults.push({ message: `the label ${ROLE_LABEL} is for Belay's own objects`, remedy: "Remove it." });
  }
  return faults;
}
