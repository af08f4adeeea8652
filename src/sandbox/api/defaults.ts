import type { KubeObject } from "../../base/object.ts";
import { isMap, type Json } from "./json.ts";
import { builtInKind } from "./kinds.ts";

/** Maps that the API server leaves out when they are empty. */
const OMITTED_WHEN_EMPTY = new Set([
  "labels",
  "annotations",
  "data",
  "binaryData",
  "nodeSelector",
  "limits",
  "requests",
]);

/** Applies the API server's defaults and converts values to their stored form. It modifies the object in place. */
export function normalise(draft: KubeObject): void {
  const kind = builtInKind(draft);
  dropEmpty(kind === draft.kind && kind !== "CustomResourceDefinition" ? draft : draft.metadata);
  if (kind === "Secret") normaliseSecret(draft);
  if (kind === "Namespace") {
    draft.metadata.labels = { ...draft.metadata.labels, "kubernetes.io/metadata.name": draft.metadata.name };
  }
  const { spec } = draft;
  if (!isMap(spec)) return;
  if (kind === "Service") defaultService(spec);
  if (kind === "Pod") defaultPod(spec);
  if (kind === "Deployment") defaultDeployment(spec);
  if (kind === "StatefulSet") defaultStatefulSet(spec);
  if (kind === "DaemonSet") defaultDaemonSet(spec);
  if (kind === "Job") setDefaults(spec, { backoffLimit: 6, completions: 1, parallelism: 1 });
  if (kind === "HorizontalPodAutoscaler") setDefaults(spec, { minReplicas: 1 });
  if (kind === draft.kind && isMap(spec.template) && isMap(spec.template.spec)) defaultPod(spec.template.spec);
}

function dropEmpty(value: unknown): void {
  if (Array.isArray(value)) value.forEach(dropEmpty);
  if (!isMap(value)) return;
  for (const key in value) {
    const field = value[key];
    if (key === "managedFields") continue;
    dropEmpty(field);
    const empty = Array.isArray(field)
      ? field.length === 0
      : OMITTED_WHEN_EMPTY.has(key) && isMap(field) && Object.keys(field).length === 0;
    const unset = (key === "paused" && field === false) || (key === "minReadySeconds" && field === 0);
    if (field === null || empty || unset) delete value[key];
  }
}

function setDefaults(target: Json, defaults: Json): Json {
  for (const key in defaults) target[key] ??= defaults[key];
  return target;
}

function ensureMap(parent: Json, key: string): Json {
  parent[key] ??= {};
  return isMap(parent[key]) ? parent[key] : {};
}

function objectsIn(list: unknown): Json[] {
  return Array.isArray(list) ? list.filter(isMap) : [];
}

function normaliseSecret(secret: KubeObject): void {
  for (const [key, value] of Object.entries(secret.stringData ?? {})) {
    ensureMap(secret, "data")[key] = typeof value === "string" ? Buffer.from(value).toString("base64") : value;
  }
  delete secret.stringData;
  secret.type ??= "Opaque";
}

function defaultService(spec: Json): void {
  setDefaults(spec, { type: "ClusterIP", sessionAffinity: "None" });
  for (const port of objectsIn(spec.ports)) setDefaults(port, { protocol: "TCP", targetPort: port.port });
}

function defaultDeployment(spec: Json): void {
  setDefaults(spec, { replicas: 1, revisionHistoryLimit: 10, progressDeadlineSeconds: 600 });
  const strategy = setDefaults(ensureMap(spec, "strategy"), { type: "RollingUpdate" });
  if (strategy.type !== "RollingUpdate") return;
  setDefaults(ensureMap(strategy, "rollingUpdate"), { maxSurge: "25%", maxUnavailable: "25%" });
}

function defaultStatefulSet(spec: Json): void {
  setDefaults(spec, { replicas: 1, revisionHistoryLimit: 10, podManagementPolicy: "OrderedReady" });
  const strategy = ensureMap(spec, "updateStrategy");
  if (!strategy.type) setDefaults(strategy, { type: "RollingUpdate", rollingUpdate: {} });
  if (strategy.type === "RollingUpdate" && isMap(strategy.rollingUpdate)) strategy.rollingUpdate.partition ??= 0;
}

function defaultDaemonSet(spec: Json): void {
  setDefaults(spec, { revisionHistoryLimit: 10 });
  const strategy = setDefaults(ensureMap(spec, "updateStrategy"), { type: "RollingUpdate" });
  if (strategy.type === "RollingUpdate")
    setDefaults(ensureMap(strategy, "rollingUpdate"), { maxSurge: 0, maxUnavailable: 1 });
}

function defaultPod(spec: Json): void {
  setDefaults(spec, {
    dnsPolicy: "ClusterFirst",
    restartPolicy: "Always",
    schedulerName: "default-scheduler",
    securityContext: {},
    terminationGracePeriodSeconds: 30,
  });
  for (const volume of objectsIn(spec.volumes)) {
    for (const source of objectsIn([volume.configMap, volume.secret, volume.projected])) source.defaultMode ??= 0o644;
  }
  for (const container of [...objectsIn(spec.initContainers), ...objectsIn(spec.containers)]) {
    const pinned = /[:@](?!latest$)[^/]+$/.test(String(container.image));
    setDefaults(container, {
      imagePullPolicy: pinned ? "IfNotPresent" : "Always",
      terminationMessagePath: "/dev/termination-log",
      terminationMessagePolicy: "File",
    });
    for (const port of objectsIn(container.ports)) port.protocol ??= "TCP";
    const { limits, requests } = ensureMap(container, "resources");
    for (const amounts of objectsIn([limits, requests])) {
      for (const name in amounts) amounts[name] = canonicalQuantity(String(amounts[name]));
    }
  }
}

/** `1000m` is stored as `1`, `0.5` as `500m` and `1024Mi` as `1Gi`. */
function canonicalQuantity(quantity: string): string {
  const [, digits, suffix = ""] = /^(\d*\.?\d+)(m|[kMGT]|[KMGT]i)?$/.exec(quantity) ?? [];
  if (digits === undefined) return quantity;
  const binary = suffix.endsWith("i");
  const [base, units] = binary ? [1024, ["", "Ki", "Mi", "Gi", "Ti"]] : [1000, ["m", "", "k", "M", "G", "T"]];
  let amount = Math.ceil(Number(digits) * base ** units.indexOf(suffix) - 1e-6);
  if (amount === 0) return "0";
  let unit = 0;
  for (; amount % base === 0 && unit < units.length - 1; unit++) amount /= base;
  return `${amount}${units[unit]}`;
}
