import { deepEqual } from "../../base/digest.ts";
import { describeRef, hasLabels, type KubeObject, refOf } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import { specOf, templateOf } from "../../base/pod-template.ts";
import { isService, selectorOf, selects } from "../../release/model/services.ts";
import { isWorkload } from "../../release/workloads/registry.ts";
import type { Source } from "../../source/port.ts";
import { ALLOWED_FIELDS } from "./allowed-fields.ts";
import type { UploadPart } from "./request.ts";

type Path = readonly PropertyKey[];

/** The objects that a deploy writes, and those that they replace. The Deployment is there even if it is not written. */
export interface ProposedObjects {
  written: Partial<Record<UploadPart, KubeObject>>;
  replaced: Partial<Record<UploadPart, KubeObject>>;
  workload: KubeObject;
  /** The workload as it was. */
  previous?: KubeObject;
}

/** An item of a list is found by its name, where it has one, so that a granted field does not pass to another item. */
function valuesAtPath(path: Path, now: unknown, before: unknown): [unknown, unknown] {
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

/** What a person has granted the object in git is no gain, so a field may stay as it is. */
function validateFields(part: UploadPart, object: KubeObject, replaced: KubeObject | undefined): string[] {
  const issues = ALLOWED_FIELDS[part].safeParse(object).error?.issues ?? [];
  const faults = issues.flatMap((issue) =>
    issue.code === "unrecognized_keys"
      ? issue.keys.map((key) => ({ path: [...issue.path, key], message: "is not for a deploy to set" }))
      : [issue],
  );
  const granted = ({ path, message }: (typeof faults)[number]): boolean => {
    const [now, before] = valuesAtPath(path, object, replaced);
    // Behind a field of the wrong type, nothing has been checked.
    return now !== undefined && !message.startsWith("Invalid input") && deepEqual(now, before);
  };
  return faults.filter((fault) => !granted(fault)).map(({ path, message }) => `${part}: ${path.join(".")} ${message}`);
}

const referencesIn = (workload: KubeObject | undefined): string[] =>
  workload ? referencesOf(templateOf(workload), undefined).map(({ kind, name }) => `${kind}/${name}`) : [];

function validateReferences({ workload, previous, written }: ProposedObjects, mayUse: readonly string[]): string[] {
  const own = written.secret ? [`Secret/${written.secret.metadata.name}`] : [];
  const allowed = new Set([...own, ...mayUse, ...referencesIn(previous)]);
  return referencesIn(workload)
    .filter((reference) => /^(Secret|ConfigMap)\//.test(reference) && !allowed.has(reference))
    .map((reference) => `deployment: it refers to ${reference}, which is not its own and not in the token's mayUse`);
}

/** Labels decide whose traffic a pod gets, and whose pods a controller counts. */
function validateLabels({ workload, previous, written }: ProposedObjects, neighbours: readonly KubeObject[]): string[] {
  const template = templateOf(workload);
  const selector = specOf(workload).selector?.matchLabels ?? {};
  const faults: string[] = [];
  if (written.service && !selects(written.service, template))
    faults.push("service: it does not select the workload's pods");
  for (const other of neighbours) {
    const name = describeRef(refOf(other));
    if (isService(other) && selects(other, template) && !(previous && selects(other, templateOf(previous)))) {
      faults.push(`deployment: its pods would get the traffic of ${name}`);
    }
    if (!isWorkload(other)) continue;
    const theirs = templateOf(other).metadata?.labels;
    if (written.service && hasLabels(theirs, selectorOf(written.service)))
      faults.push(`service: it would select the pods of ${name}`);
    const overlaps = (one: KubeObject | undefined): boolean =>
      one !== undefined &&
      hasLabels(templateOf(one).metadata?.labels, specOf(other).selector?.matchLabels ?? { "": "" });
    const claims =
      hasLabels(theirs, selector) && !deepEqual(selector, previous && specOf(previous).selector?.matchLabels);
    if (claims || (overlaps(workload) && !overlaps(previous)))
      faults.push(`deployment: its labels overlap those of ${name}`);
  }
  return faults;
}

function validateSecretName({ written: { secret } }: ProposedObjects, neighbours: readonly KubeObject[]): string[] {
  const user =
    secret &&
    neighbours.find((other) => isWorkload(other) && referencesIn(other).includes(`Secret/${secret.metadata.name}`));
  return user ? [`secret: ${describeRef(refOf(user))} uses a Secret of that name`] : [];
}

/** An object that is replaced must have been this workload's, and what it was denied stays denied. */
function validateReplacements({ replaced, previous, workload }: ProposedObjects): string[] {
  const { service, secret } = replaced;
  const mounts = (one: KubeObject): boolean => templateOf(one).spec?.automountServiceAccountToken !== false;
  return [
    service &&
      !(previous && selects(service, templateOf(previous))) &&
      "service: the one it would replace is another's",
    secret &&
      !referencesIn(previous).includes(`Secret/${secret.metadata.name}`) &&
      "secret: the one it would replace is not used by this workload",
    previous && !mounts(previous) && mounts(workload) && "deployment: automountServiceAccountToken must stay false",
  ].filter((fault) => typeof fault === "string");
}

/** Each way in which the files would reach beyond their workload, or gain something. It quotes no value. */
export function validateUploads(proposed: ProposedObjects, before: Source, mayUse: readonly string[]): string[] {
  const { written, replaced, workload, previous } = proposed;
  const parts = Object.entries(written) as [UploadPart, KubeObject][];
  const fields = parts.flatMap(([part, object]) => validateFields(part, object, replaced[part]));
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
  ];
}
