// The fields of Flux's documents. As in the API server, a field that is not listed is an error.
import { z } from "zod";
import { strings } from "../../policy/schema/common.ts";
import { kustomizeImage, objectSelector } from "../../policy/schema/include.ts";

const text = z.string().optional();
const flag = z.boolean().optional();

/** Fields that are only looked at to say that they have no effect, or cannot be honoured. */
function unread<Name extends string>(...names: Name[]): Record<Name, z.ZodOptional<z.ZodUnknown>> {
  return Object.fromEntries(names.map((name) => [name, z.unknown().optional()])) as ReturnType<typeof unread<Name>>;
}

function documentOf<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.object({ metadata: z.object({ name: z.string().min(1) }), spec: z.strictObject(shape) });
}

const reference = z.strictObject({ apiVersion: text, kind: z.string(), name: z.string(), namespace: text });
const dependsOn = z.array(z.strictObject({ name: z.string(), namespace: text, readyExpr: text })).default([]);
const commonMetadata = z.strictObject({ labels: strings.optional(), annotations: strings.optional() }).optional();
const ignoreRules = z.array(z.strictObject({ paths: z.array(z.string()), target: objectSelector.optional() }));

const patchFields = {
  patches: z.array(z.strictObject({ patch: z.string(), target: objectSelector.optional() })).default([]),
  patchesStrategicMerge: z.array(z.record(z.string(), z.unknown())).default([]),
  patchesJson6902: z.array(z.strictObject({ patch: z.array(z.unknown()), target: objectSelector })).default([]),
  images: z.array(kustomizeImage).default([]),
};

const configReference = { kind: z.enum(["ConfigMap", "Secret"]), name: z.string(), optional: flag };

export const kustomization = documentOf({
  sourceRef: reference,
  path: text,
  prune: flag,
  deletionPolicy: z.enum(["MirrorPrune", "Delete", "WaitForTermination", "Orphan"]).optional(),
  suspend: flag,
  force: flag,
  wait: flag,
  dependsOn,
  healthChecks: z.array(reference).default([]),
  targetNamespace: text,
  namePrefix: text,
  nameSuffix: text,
  components: z.array(z.string()).default([]),
  ignoreMissingComponents: flag,
  ...patchFields,
  commonMetadata,
  ignore: ignoreRules.optional(),
  postBuild: z
    .strictObject({
      substitute: strings.optional(),
      substituteFrom: z.array(z.strictObject(configReference)).optional(),
      substituteStrategy: z.enum(["WithVariables", "Always"]).optional(),
    })
    .optional(),
  decryption: z
    .strictObject({
      provider: z.literal("sops"),
      secretRef: z.strictObject({ name: z.string() }).optional(),
      ...unread("serviceAccountName"),
    })
    .optional(),
  ...unread("interval", "retryInterval", "timeout", "validation", "healthCheckExprs", "buildMetadata"),
  ...unread("serviceAccountName", "kubeConfig"),
});

const chartSpec = {
  chart: z.string().min(1),
  version: text,
  sourceRef: reference,
  valuesFile: text,
  valuesFiles: z.array(z.string()).default([]),
  ignoreMissingValuesFiles: flag,
  reconcileStrategy: z.enum(["ChartVersion", "Revision"]).optional(),
  ...unread("interval", "verify"),
};

export const ACTION_OPTIONS = [
  ...["timeout", "remediation", "strategy", "disableTakeOwnership", "disableWaitForJobs", "disableOpenAPIValidation"],
  ...["replace", "cleanupOnFail", "serverSideApply", "force", "chartNameChangeStrategy"],
];

const helmAction = z
  .strictObject({
    crds: z.enum(["Skip", "Create", "CreateReplace"]).optional(),
    skipCRDs: flag,
    createNamespace: flag,
    disableWait: flag,
    disableHooks: flag,
    disableSchemaValidation: flag,
    preserveValues: flag,
    ...unread(...ACTION_OPTIONS),
  })
  .default({});

export const helmRelease = documentOf({
  chart: z.strictObject({ spec: z.strictObject(chartSpec), ...unread("metadata") }).optional(),
  chartRef: reference.optional(),
  releaseName: text,
  targetNamespace: text,
  suspend: flag,
  dependsOn,
  values: z.record(z.string(), z.unknown()).optional(),
  valuesFrom: z
    .array(z.strictObject({ ...configReference, valuesKey: text, targetPath: text, literal: flag }))
    .default([]),
  postRenderers: z.array(z.strictObject({ kustomize: z.strictObject(patchFields).optional() })).default([]),
  commonMetadata,
  install: helmAction,
  upgrade: helmAction,
  test: z.strictObject({ enable: flag, ignoreFailures: flag, ...unread("timeout", "filters") }).default({}),
  driftDetection: z
    .strictObject({ mode: z.enum(["enabled", "warn", "disabled"]).optional(), ignore: ignoreRules.optional() })
    .default({}),
  ...unread("interval", "timeout", "maxHistory", "storageNamespace", "persistentClient", "rollback", "uninstall"),
  ...unread("waitStrategy", "postRenderStrategy", "healthCheckExprs", "serviceAccountName", "kubeConfig"),
});

export const helmChart = documentOf({ ...chartSpec, suspend: flag, ...unread("accessFrom") });

/** A GitRepository, a HelmRepository or an OCIRepository. */
export const repository = documentOf({
  url: z.string().min(1),
  ref: z
    .strictObject({ branch: text, tag: text, semver: text, semverFilter: text, name: text, commit: text, digest: text })
    .default({}),
  secretRef: z.strictObject({ name: z.string() }).optional(),
  ignore: text,
  suspend: flag,
  provider: text,
  ...unread("interval", "timeout", "type", "layerSelector", "sparseCheckout", "gitImplementation", "passCredentials"),
  ...unread("verify", "include", "recurseSubmodules", "accessFrom"),
  ...unread("certSecretRef", "proxySecretRef", "serviceAccountName", "insecure"),
});

export const artifactGenerator = documentOf({
  sources: z.array(reference.extend({ alias: z.string() })),
  artifacts: z.array(
    z.strictObject({
      name: z.string(),
      copy: z.array(
        z.strictObject({ from: z.string(), to: z.string(), exclude: z.array(z.string()).default([]), strategy: text }),
      ),
      ...unread("revision", "originRevision"),
    }),
  ),
  ...unread("commonMetadata"),
});

export type Reference = z.output<typeof reference>;
export type ChartSpec = z.output<z.ZodObject<typeof chartSpec>>;
export type PatchFields = z.output<z.ZodObject<typeof patchFields>>;
export type IgnoreRules = z.output<typeof ignoreRules>;
export type RepositorySpec = z.output<typeof repository>["spec"];
export type KustomizationSpec = z.output<typeof kustomization>["spec"];
export type HelmReleaseSpec = z.output<typeof helmRelease>["spec"];
