// Stops an uploaded Deployment from removing a restriction that its pods have. Leaving a field out removes it as surely
// as setting it does, so containers are compared by their effective settings.

import { deepEqual } from "../../base/digest.ts";
import { containersOf, type PodTemplate } from "../../base/pod-template.ts";
import { type Fields, fieldsOf, itemsOf, valueAt } from "../../base/value.ts";
import { PLAIN_ANNOTATION } from "./allowed-fields.ts";

/** Whether a field's new value restricts at least as much as its old one. */
type Rule = (now: unknown, before: unknown) => boolean;

const stays =
  (value: unknown): Rule =>
  (now, before) =>
    before !== value || now === value;
const staysIfSet: Rule = (now, before) => before === undefined || deepEqual(now, before);
const isNonRoot = (id: unknown): boolean => typeof id === "number" && id > 0;
const staysNonRoot: Rule = (now, before) => !isNonRoot(before) || isNonRoot(now);
const staysConfined: Rule = (now, before) => fieldsOf(before).type === "Unconfined" || staysIfSet(now, before);

function capabilities(value: unknown, list: "add" | "drop"): string[] {
  return itemsOf(fieldsOf(value)[list]).map((name) => String(name).toUpperCase());
}

const staysDropped: Rule = (now, before) => {
  const dropped = capabilities(now, "drop");
  return dropped.includes("ALL") || capabilities(before, "drop").every((name) => dropped.includes(name));
};

/** Fields of a container's `securityContext` that default to the pod's. */
const INHERITED_RULES: Record<string, Rule> = {
  runAsNonRoot: stays(true),
  runAsUser: staysNonRoot,
  runAsGroup: staysNonRoot,
  seccompProfile: staysConfined,
  appArmorProfile: staysConfined,
  seLinuxOptions: staysIfSet,
  windowsOptions: staysIfSet,
};

const CONTAINER_RULES: Record<string, Rule> = {
  ...INHERITED_RULES,
  allowPrivilegeEscalation: stays(false),
  readOnlyRootFilesystem: stays(true),
  capabilities: staysDropped,
};

/** By path in the pod's spec. */
const POD_RULES: Record<string, Rule> = {
  hostUsers: stays(false),
  runtimeClassName: staysIfSet,
  "securityContext.supplementalGroupsPolicy": stays("Strict"),
};

function effectiveValue(template: PodTemplate, container: unknown, field: string): unknown {
  const inherited = field in INHERITED_RULES ? valueAt(template, ["spec", "securityContext", field]) : undefined;
  return valueAt(container, ["securityContext", field]) ?? inherited ?? undefined;
}

const mountsOf = (container: unknown): Fields[] => itemsOf(valueAt(container, ["volumeMounts"])).map(fieldsOf);

/** The volumes that the container mounts writable, and that the earlier one could only read. */
function newlyWritable(container: unknown, earlier: unknown): string[] {
  const writes = (one: unknown, volume: unknown): boolean =>
    mountsOf(one).some(({ name, readOnly }) => name === volume && readOnly !== true);
  const volumes = new Set(mountsOf(earlier).map(({ name }) => String(name)));
  return [...volumes].filter((volume) => !writes(earlier, volume) && writes(container, volume));
}

function containerViolations(now: PodTemplate, before: PodTemplate): string[] {
  return containersOf(now).flatMap((container) => {
    const namesake = containersOf(before).find(({ name }) => name === container.name);
    // A new container is held to the restrictions of all the old ones, or renaming a container would free it.
    const earlier = namesake ? [namesake] : containersOf(before);
    const weakened = Object.entries(CONTAINER_RULES).filter(([field, holds]) =>
      earlier.some((old) => !holds(effectiveValue(now, container, field), effectiveValue(before, old, field))),
    );
    return [
      ...weakened.map(([field]) => `would have a weaker securityContext.${field} than the workload has now`),
      ...earlier.flatMap((old) => newlyWritable(container, old)).map((name) => `must mount ${name} with readOnly`),
    ].map((violation) => `the container ${container.name} ${violation}`);
  });
}

/** Lists the restrictions of the template `before` that the template `now` lacks. */
export function validateHardening(now: PodTemplate, before: PodTemplate): string[] {
  const podValue = ({ spec }: PodTemplate, path: string): unknown => valueAt(spec, path.split(".")) ?? undefined;
  const weakened = Object.entries(POD_RULES).filter(
    ([path, holds]) => !holds(podValue(now, path), podValue(before, path)),
  );
  // Such an annotation may select an AppArmor profile or a mesh's sidecar, and Belay cannot tell which ones restrict.
  const removed = Object.keys(before.metadata?.annotations ?? {}).filter(
    (key) => !PLAIN_ANNOTATION.test(key) && now.metadata?.annotations?.[key] === undefined,
  );
  return [
    ...weakened.map(([path]) => `the pods must keep their ${path}`),
    ...removed.map((key) => `the pods must keep their annotation ${key}`),
    ...new Set(containerViolations(now, before)),
  ];
}
