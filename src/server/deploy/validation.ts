// Stops files uploaded to the deploy endpoint from gaining privileges or affecting other workloads.
import { deepEqual } from "../../base/digest.ts";
import { describeRef, hasLabels, type KubeObject, refOf } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import { specOf, templateOf } from "../../base/pod-template.ts";
import { isService, selectorOf, selects } from "../../release/model/services.ts";
import { isWorkload } from "../../release/workloads/registry.ts";
import type { Source } from "../../source/port.ts";
import { ALLOWED_FIELDS } from "./allowed-fields.ts";
import { validateHardening } from "./hardening.ts";
import { validateNetworkPolicies } from "./network-policies.ts";
import { type FieldPath, validatePrivileges } from "./privileges.ts";
import type { UploadPart } from "./request.ts";

/**
 * The objects that a deploy writes, and the objects that they replace. `workload` is set even if the deploy does not
 * upload it.
 */
export interface ProposedObjects {
  written: Partial<Record<UploadPart, KubeObject>>;
  replaced: Partial<Record<UploadPart, KubeObject>>;
  workload: KubeObject;
  /** The workload before the deploy. Absent for a new workload. */
  previous?: KubeObject;
}

/**
 * The values at a path in the new and the old object. List items are paired by name where they have one, so that a
 * privilege committed for one container cannot move to another.
 */
function valuesAtPath(path: FieldPath, now: unknown, before: unknown): [unknown, unknown] {
  const [step, ...rest] = path;
  if (step === undefined) return [now, before];
  const field = (holder: unknown, key: PropertyKey): unknown =>
    (holder as Record<PropertyKey, unknown> | undefined)?.[key];
  const inner = field(now, step);
  const name = Array.isArray(before) ? field(inner, "name") : undefined;
  const earlier =
    name === undefined ? field(before, step) : (before as unknown[]).find((item) => field(item, "name") === name);
  return valuesAtPath(rest, inner, earlier);
}

/**
 * Checks fields against the allow-list. A field outside the list passes if it keeps the value that a person committed
 * to git, and is then listed in `kept`.
 */
function checkFields(
  part: UploadPart,
  object: KubeObject,
  replaced: KubeObject | undefined,
): { violations: string[]; kept: FieldPath[] } {
  const issues = ALLOWED_FIELDS[part].safeParse(object).error?.issues ?? [];
  const violations = issues.flatMap((issue) =>
    issue.code === "unrecognized_keys"
      ? issue.keys.map((key) => ({ path: [...issue.path, key], message: "may not be set through the deploy endpoint" }))
      : [issue],
  );
  const isUnchanged = ({ path, message }: (typeof violations)[number]): boolean => {
    const [now, before] = valuesAtPath(path, object, replaced);
    // Zod checks nothing inside a field of the wrong type, so such a field never passes as unchanged.
    return now !== undefined && !message.startsWith("Invalid input") && deepEqual(now, before);
  };
  return {
    violations: violations
      .filter((violation) => !isUnchanged(violation))
      .map(({ path, message }) => `${part}: ${path.join(".")} ${message}`),
    kept: violations.filter(isUnchanged).map(({ path }) => path),
  };
}

const referencesIn = (workload: KubeObject | undefined): string[] =>
  workload ? referencesOf(templateOf(workload), undefined).map(({ kind, name }) => `${kind}/${name}`) : [];

/** The Secrets and ConfigMaps that the pods refer to, and that the token alone could not give them. */
function foreignReferences({ workload, written }: ProposedObjects, mayUse: readonly string[]): string[] {
  const own = written.secret ? [`Secret/${written.secret.metadata.name}`] : [];
  const allowed = new Set([...own, ...mayUse]);
  return referencesIn(workload).filter(
    (reference) => /^(Secret|ConfigMap)\//.test(reference) && !allowed.has(reference),
  );
}

function validateReferences(proposed: ProposedObjects, mayUse: readonly string[]): string[] {
  const usedBefore = referencesIn(proposed.previous);
  return foreignReferences(proposed, mayUse)
    .filter((reference) => !usedBefore.includes(reference))
    .map(
      (reference) =>
        `deployment: it refers to ${reference}, which was not uploaded with it and is not in the token's mayUse`,
    );
}

/**
 * Checks for overlapping labels, which would give the pods another Service's traffic or let one controller count
 * another's pods.
 */
function validateLabels({ workload, previous, written }: ProposedObjects, neighbours: readonly KubeObject[]): string[] {
  const template = templateOf(workload);
  const selector = specOf(workload).selector?.matchLabels ?? {};
  const violations: string[] = [];
  if (written.service && !selects(written.service, template))
    violations.push("service: it does not select the workload's pods");
  for (const other of neighbours) {
    const name = describeRef(refOf(other));
    if (isService(other) && selects(other, template) && !(previous && selects(other, templateOf(previous)))) {
      violations.push(`deployment: its pods would get the traffic of ${name}`);
    }
    if (!isWorkload(other)) continue;
    const theirs = templateOf(other).metadata?.labels;
    if (written.service && hasLabels(theirs, selectorOf(written.service)))
      violations.push(`service: it would select the pods of ${name}`);
    const overlaps = (one: KubeObject | undefined): boolean =>
      one !== undefined &&
      hasLabels(templateOf(one).metadata?.labels, specOf(other).selector?.matchLabels ?? { "": "" });
    const claims =
      hasLabels(theirs, selector) && !deepEqual(selector, previous && specOf(previous).selector?.matchLabels);
    if (claims || (overlaps(workload) && !overlaps(previous)))
      violations.push(`deployment: its labels overlap those of ${name}`);
  }
  return violations;
}

function validateSecretName({ written: { secret } }: ProposedObjects, neighbours: readonly KubeObject[]): string[] {
  const user =
    secret &&
    neighbours.find((other) => isWorkload(other) && referencesIn(other).includes(`Secret/${secret.metadata.name}`));
  return user ? [`secret: ${describeRef(refOf(user))} uses a Secret of that name`] : [];
}

/** A replaced Service or Secret must have belonged to this workload. */
function validateReplacements({ replaced, previous }: ProposedObjects): string[] {
  const { service, secret } = replaced;
  return [
    service &&
      !(previous && selects(service, templateOf(previous))) &&
      "service: it would replace a Service that does not select this workload",
    secret &&
      !referencesIn(previous).includes(`Secret/${secret.metadata.name}`) &&
      "secret: it would replace a Secret that this workload does not use",
  ].filter((violation) => typeof violation === "string");
}

/** Judges the pods that Kubernetes would run, in which a field that the file leaves out has its default. */
function validatePods(
  proposed: ProposedObjects,
  neighbours: readonly KubeObject[],
  mayUse: readonly string[],
): string[] {
  const { written, workload, previous } = proposed;
  if (!written.deployment) return [];
  const [now, before] = [templateOf(workload), previous && templateOf(previous)];
  const keptFields = checkFields("deployment", workload, previous)
    .kept.filter(([first, second]) => first === "spec" && second === "template")
    .map((path) => path.slice(2));
  const keptSecrets = foreignReferences(proposed, mayUse).filter((reference) => reference.startsWith("Secret/"));
  return [
    ...validatePrivileges({ now, before, keptFields, keptSecrets, neighbours }),
    ...(before ? [...validateHardening(now, before), ...validateNetworkPolicies(now, before, neighbours)] : []),
  ].map((violation) => `deployment: ${violation}`);
}

/** Lists each way in which the uploads would gain a privilege or affect another workload. No message quotes a value. */
export function validateUploads(proposed: ProposedObjects, before: Source, mayUse: readonly string[]): string[] {
  const { written, replaced, workload, previous } = proposed;
  const parts = Object.entries(written) as [UploadPart, KubeObject][];
  const fields = parts.flatMap(([part, object]) => checkFields(part, object, replaced[part]).violations);
  if (fields.length > 0) return fields;
  const own = new Set([previous, ...Object.values(replaced)]);
  const neighbours = [...before.objects.values()]
    .map(({ object }) => object)
    .filter((object) => object.metadata.namespace === workload.metadata.namespace && !own.has(object));
  return [
    ...validateReplacements(proposed),
    ...validateReferences(proposed, mayUse),
    ...validateLabels(proposed, neighbours),
    ...validateSecretName(proposed, neighbours),
    ...validatePods(proposed, neighbours, mayUse),
  ];
}
