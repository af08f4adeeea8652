// Stops an uploaded Deployment from gaining a service account's token, and from passing on the privileges that a person
// committed. Those were given to particular images, so they may not reach another image or another container.

import { deepEqual } from "../../base/digest.ts";
import { parseImage } from "../../base/image-reference.ts";
import type { KubeObject } from "../../base/object.ts";
import { type Container, containersOf, type PodTemplate } from "../../base/pod-template.ts";
import { fieldsOf, itemsOf, valueAt } from "../../base/value.ts";

export type FieldPath = readonly PropertyKey[];

export interface TemplateChange {
  now: PodTemplate;
  /** Absent for a new workload. */
  before?: PodTemplate;
  /** The paths in `now` of fields that the token could not set, and that keep the value that a person committed. */
  keptFields: readonly FieldPath[];
  /** The Secrets that the pods use and the token could not give them, as `Secret/name`. */
  keptSecrets: readonly string[];
  /** The repository's other objects in the namespace. */
  neighbours: readonly KubeObject[];
}

const HOST_NAMESPACES = ["hostNetwork", "hostPID", "hostIPC"];
/** The fields with which a container can be made to run something other than its image's program. */
const PROGRAM_FIELDS = [
  "command",
  "args",
  "workingDir",
  "env",
  "envFrom",
  "volumeMounts",
  "lifecycle",
  "livenessProbe.exec",
  "readinessProbe.exec",
  "startupProbe.exec",
];

/** The service account whose token the pods get, if any. The pod's setting wins over the account's, and both default to true. */
function mountedAccount({ spec = {} }: PodTemplate, neighbours: readonly KubeObject[]): string | undefined {
  const name = String(spec.serviceAccountName || spec.serviceAccount || "default");
  const account = neighbours.find(
    ({ apiVersion, kind, metadata }) => apiVersion === "v1" && kind === "ServiceAccount" && metadata.name === name,
  );
  const mounts = spec.automountServiceAccountToken ?? valueAt(account, ["automountServiceAccountToken"]);
  return mounts === false ? undefined : name;
}

/** Names one privilege that the pods keep, if they keep any. */
function keptPrivilege(
  { keptFields: [field], keptSecrets: [secret] }: TemplateChange,
  account?: string,
): string | undefined {
  if (field) return field.join(".");
  return secret ?? (account && `the token of the service account ${account}`);
}

/** The volumes that the token could not add, such as a claim or a host path, by name. */
function keptVolumes({ now, keptFields }: TemplateChange): Map<unknown, unknown> {
  const volumes = itemsOf(now.spec?.volumes).filter((_, index) =>
    keptFields.some(([, list, at]) => list === "volumes" && at === index),
  );
  return new Map(volumes.map((volume) => [fieldsOf(volume).name, volume]));
}

const mountsOf = (container: Container): unknown[] => itemsOf(valueAt(container, ["volumeMounts"]));

/** Whether the container could act on its node: through a host namespace or path, a capability or `privileged`. */
function reachesHost(change: TemplateChange, container: Container): boolean {
  const volumes = keptVolumes(change);
  const { privileged, capabilities } = fieldsOf(valueAt(container, ["securityContext"]));
  return (
    privileged === true ||
    itemsOf(fieldsOf(capabilities).add).some((name) => name !== "NET_BIND_SERVICE") ||
    HOST_NAMESPACES.some((field) => change.now.spec?.[field] === true) ||
    mountsOf(container).some((mount) => valueAt(volumes.get(fieldsOf(mount).name), ["hostPath"]) !== undefined)
  );
}

function containerViolations(
  change: TemplateChange,
  container: Container,
  earlier: Container,
  privilege: string,
): string[] {
  const volumes = keptVolumes(change);
  const repositoryOf = ({ image }: Container): string => parseImage(String(image)).repository;
  const newMounts = mountsOf(container)
    .filter((mount) => !mountsOf(earlier).some((old) => deepEqual(old, mount)))
    .map((mount) => fieldsOf(mount).name)
    .filter((name) => volumes.has(name));
  const changed = (reachesHost(change, container) ? PROGRAM_FIELDS : []).filter(
    (field) => !deepEqual(valueAt(container, field.split(".")), valueAt(earlier, field.split("."))),
  );
  return [
    ...(repositoryOf(container) === repositoryOf(earlier)
      ? []
      : [`may not change its image's registry or repository while the pods keep ${privilege}`]),
    ...newMounts.map((name) => `may not add or change a mount of the volume ${name}`),
    ...changed.map((field) => `has access to the host, so its ${field} may not change`),
  ];
}

export function validatePrivileges(change: TemplateChange): string[] {
  const { now, before, neighbours } = change;
  const account = mountedAccount(now, neighbours);
  if (account && account !== (before && mountedAccount(before, neighbours)))
    return [
      `the pods would get the token of the service account ${account}, so set automountServiceAccountToken: false`,
    ];
  const privilege = keptPrivilege(change, account);
  if (!before || !privilege) return [];
  const violations = containersOf(now).flatMap((container) => {
    const earlier = containersOf(before).find(({ name }) => name === container.name);
    const found = earlier
      ? containerViolations(change, container, earlier, privilege)
      : [`may not be added while the pods keep ${privilege}`];
    return found.map((violation) => `the container ${container.name} ${violation}`);
  });
  // Containers that share their processes can read each other's files and environment.
  if (now.spec?.shareProcessNamespace === true && before.spec?.shareProcessNamespace !== true)
    violations.push(`shareProcessNamespace may not be turned on while the pods keep ${privilege}`);
  return violations;
}
