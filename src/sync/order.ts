import { groupOf, type KubeObject } from "../base/object.ts";

export const WAVE_ANNOTATION = "belay/wave";

/** Kinds by what must exist before them. A binding follows its role, since only an admin may bind a missing one. */
const KINDS_BY_RANK = [
  ["/Namespace", "apiextensions.k8s.io/CustomResourceDefinition"],
  [
    "/ServiceAccount",
    "/ResourceQuota",
    "/LimitRange",
    "/PersistentVolume",
    "rbac.authorization.k8s.io/ClusterRole",
    "rbac.authorization.k8s.io/Role",
    "scheduling.k8s.io/PriorityClass",
    "storage.k8s.io/StorageClass",
    "node.k8s.io/RuntimeClass",
    "networking.k8s.io/IngressClass",
    "networking.k8s.io/NetworkPolicy",
  ],
  [
    "/ConfigMap",
    "/Secret",
    "/Service",
    "/PersistentVolumeClaim",
    "rbac.authorization.k8s.io/ClusterRoleBinding",
    "rbac.authorization.k8s.io/RoleBinding",
  ],
  [
    "/Pod",
    "/ReplicationController",
    "apps/Deployment",
    "apps/StatefulSet",
    "apps/DaemonSet",
    "apps/ReplicaSet",
    "batch/Job",
    "batch/CronJob",
  ],
  ["*"],
  [
    "admissionregistration.k8s.io/MutatingWebhookConfiguration",
    "admissionregistration.k8s.io/ValidatingWebhookConfiguration",
    "admissionregistration.k8s.io/MutatingAdmissionPolicyBinding",
    "admissionregistration.k8s.io/ValidatingAdmissionPolicyBinding",
    "apiregistration.k8s.io/APIService",
  ],
];
const RANKS = new Map(KINDS_BY_RANK.flatMap((kinds, rank) => kinds.map((kind) => [kind, rank] as const)));
const OTHER_RANK = RANKS.get("*") ?? 0;

export interface ApplyPosition {
  /** Infinite for what comes before or after all waves: it neither waits for one nor holds one up. */
  wave: number;
  rank: number;
}

/** The annotated wave: undefined when there is none, NaN when it is not a whole number. */
export function declaredWave(object: KubeObject): number | undefined {
  const text = object.metadata.annotations?.[WAVE_ANNOTATION];
  if (text === undefined) return undefined;
  return /^[-+]?\d{1,9}$/.test(text) ? Number(text) : Number.NaN;
}

export function applyPositionOf(object: KubeObject): ApplyPosition {
  const rank = RANKS.get(`${groupOf(object.apiVersion)}/${object.kind}`) ?? OTHER_RANK;
  const wave = declaredWave(object);
  if (rank === 0) return { wave: -Infinity, rank };
  if (rank > OTHER_RANK && wave === undefined) return { wave: Infinity, rank };
  return { wave: wave || 0, rank };
}

/** Groups that are applied one after another. Within a group the order is free, and stays as given. */
export function applySteps<T>(
  items: Iterable<T>,
  objectOf: (item: T) => KubeObject,
): (ApplyPosition & { items: T[] })[] {
  const steps = new Map<string, ApplyPosition & { items: T[] }>();
  for (const item of items) {
    const turn = applyPositionOf(objectOf(item));
    const id = `${turn.wave} ${turn.rank}`;
    const step = steps.get(id) ?? { ...turn, items: [] };
    steps.set(id, step);
    step.items.push(item);
  }
  return [...steps.values()].sort((a, b) => (a.wave === b.wave ? a.rank - b.rank : a.wave - b.wave));
}

/** Namespaces and CRDs first, admission webhooks last, and between them by wave and then by kind. */
export function applyOrder(objects: Iterable<KubeObject>): KubeObject[] {
  return applySteps(objects, (object) => object).flatMap((step) => step.items);
}
