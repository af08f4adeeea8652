// Tells cluster-scoped kinds from namespaced ones without asking a cluster.
import { groupOf, type KubeObject } from "../base/object.ts";
import { valueAt } from "../base/value.ts";

const CLUSTER_SCOPED_BY_GROUP: Record<string, string> = {
  "": "ComponentStatus Namespace Node PersistentVolume",
  "admissionregistration.k8s.io":
    "MutatingAdmissionPolicy MutatingAdmissionPolicyBinding MutatingWebhookConfiguration " +
    "ValidatingAdmissionPolicy ValidatingAdmissionPolicyBinding ValidatingWebhookConfiguration",
  "apiextensions.k8s.io": "CustomResourceDefinition",
  "apiregistration.k8s.io": "APIService",
  "certificates.k8s.io": "CertificateSigningRequest ClusterTrustBundle",
  "flowcontrol.apiserver.k8s.io": "FlowSchema PriorityLevelConfiguration",
  "networking.k8s.io": "IngressClass IPAddress ServiceCIDR",
  "node.k8s.io": "RuntimeClass",
  policy: "PodSecurityPolicy",
  "rbac.authorization.k8s.io": "ClusterRole ClusterRoleBinding",
  "resource.k8s.io": "DeviceClass DeviceTaintRule ResourceSlice",
  "scheduling.k8s.io": "PriorityClass",
  "storage.k8s.io": "CSIDriver CSINode StorageClass VolumeAttachment VolumeAttributesClass",
  "storagemigration.k8s.io": "StorageVersionMigration",
};

const CLUSTER_SCOPED = new Set(
  Object.entries(CLUSTER_SCOPED_BY_GROUP).flatMap(([group, kinds]) =>
    kinds.split(" ").map((kind) => `${group}/${kind}`),
  ),
);

/** `group/Kind` */
export function groupKindOf({ apiVersion, kind }: Pick<KubeObject, "apiVersion" | "kind">): string {
  return `${groupOf(apiVersion)}/${kind}`;
}

/** Whether this is a built-in kind that has no namespace. */
export function isClusterScoped(type: Pick<KubeObject, "apiVersion" | "kind">): boolean {
  return CLUSTER_SCOPED.has(groupKindOf(type));
}

/** The `group/Kind` that the object defines, if it is the CRD of a cluster-scoped kind. */
export function definedClusterKind({ kind, spec }: KubeObject): string | undefined {
  if (kind !== "CustomResourceDefinition" || valueAt(spec, ["scope"]) !== "Cluster") return undefined;
  return `${valueAt(spec, ["group"])}/${valueAt(spec, ["names", "kind"])}`;
}

/** Sets or removes the namespace. Returns the same object if nothing needs to change. */
export function inNamespace(object: KubeObject, namespace: string | undefined): KubeObject {
  if (object.metadata.namespace === namespace) return object;
  const { namespace: _, ...metadata } = object.metadata;
  return { ...object, metadata: namespace === undefined ? metadata : { ...metadata, namespace } };
}
