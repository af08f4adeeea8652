import { z } from "zod";
import { name, strings } from "./common.ts";

const text = z.string().min(1);

export const objectSelector = z.strictObject({
  group: z.string().optional().describe("The API group."),
  version: text.optional().describe("The API version, without the group."),
  kind: text.optional().describe("The kind."),
  name: text.optional().describe("The name, or a regular expression for it."),
  namespace: text.optional().describe("The namespace, or a regular expression for it."),
  labelSelector: text.optional().describe("A label selector, such as app=web."),
  annotationSelector: text.optional().describe("The same, for annotations."),
});

export const kustomizePatch = z.strictObject({
  patch: text.describe("A strategic merge patch or a JSON patch, as YAML text."),
  target: objectSelector.optional().describe("The objects to patch. By default, the one that the patch names."),
  options: z.record(z.string(), z.boolean()).optional().describe("Kustomize's allowNameChange and allowKindChange."),
});

export const kustomizeImage = z.strictObject({
  name: text.describe("The image to replace, without its tag."),
  newName: text.optional().describe("Replaces the name."),
  newTag: text.optional().describe("Replaces the tag."),
  digest: text.optional().describe("Replaces the tag with a digest."),
});

const metadata = z.strictObject({
  labels: strings.optional().describe("Labels to add."),
  annotations: strings.optional().describe("Annotations to add."),
});

const dependency = z.strictObject({
  kind: z.enum(["Include", "HelmChart"]).optional().describe("By default, this document's kind."),
  name: name.describe("The document's name."),
  namespace: name.optional().describe("By default, this document's namespace."),
});

const healthCheck = z.strictObject({
  kind: text.describe("An object's kind, or Include or HelmChart."),
  name: name.describe("Its name."),
  namespace: name.optional().describe("Its namespace. By default, this document's."),
});

const ignoreRule = z.strictObject({
  target: objectSelector.optional().describe("The objects. By default, all."),
  fields: z.array(text).min(1).describe("Paths as in the annotation belay/ignore-fields, such as spec.replicas."),
});

/** The fields that Include and HelmChart share. They say when the objects are applied, and what is added to each. */
export const unitFields = {
  dependsOn: z.array(dependency).default([]).describe("What must be ready before any of the objects changes."),
  wait: z.boolean().default(true).describe("Whether it is ready only once its objects are healthy, not just applied."),
  healthChecks: z.array(healthCheck).default([]).describe("What else must be healthy before it is ready."),
  prune: z.boolean().default(true).describe("Whether an object that leaves it is deleted."),
  keepOnRemoval: z.boolean().default(false).describe("Keeps the objects when this document itself is removed."),
  suspend: z.boolean().default(false).describe("Leaves the objects as they are."),
  sync: z.enum(["automatic", "manual"]).default("automatic").describe("With manual, changes wait for belay sync."),
  drift: z.enum(["repair", "ignore"]).default("repair").describe("The default of the annotation belay/drift."),
  replace: z.boolean().default(false).describe("Deletes and recreates an object whose immutable field changes."),
  ignoreDifferences: z.array(ignoreRule).default([]).describe("Fields that are set only when an object is created."),
  commonMetadata: metadata.optional().describe("Added to every object, and to no selector or pod template."),
  createNamespace: z.boolean().default(false).describe("Creates the objects' namespace, and never deletes it."),
  namespaceMetadata: metadata.optional().describe("Added to the namespace of createNamespace."),
};

export const unitSpec = z.object(unitFields);

const remoteSource = z.strictObject({
  url: text.describe("A git URL, or the oci URL of an artifact."),
  ref: text.optional().describe("A branch, a tag, a commit or a digest. By default, the default branch, or latest."),
  range: text.optional().describe("In place of ref: a version range. The highest tag that matches is used."),
});

const credentials = z.strictObject({
  name: name.describe("The Secret's name."),
  namespace: name.optional().describe("The Secret's namespace. By default, this document's."),
});

const decryption = z.strictObject({
  secretRef: z
    .strictObject({ name: name.describe("The Secret's name. It is in this document's namespace.") })
    .describe("A Secret in the cluster that holds age keys."),
});

const variableSource = z.strictObject({
  kind: z.enum(["ConfigMap", "Secret"]).describe("The kind of object whose keys are variables."),
  name: name.describe("The object's name. It is in this document's namespace."),
  optional: z.boolean().default(false).describe("Whether the object may be missing."),
});

const labelSet = z.strictObject({
  pairs: strings.describe("The labels."),
  includeSelectors: z.boolean().optional().describe("Also adds them to selectors and pod templates."),
  includeTemplates: z.boolean().optional().describe("Also adds them to pod templates."),
});

const replicaCount = z.strictObject({
  name: name.describe("The workload's name."),
  count: z.int().min(0).describe("Its number of pods."),
});

/** The fields of an Include that become fields of the folder's kustomization. */
const kustomizeFields = {
  targetNamespace: name.optional().describe("Moves every object to this namespace, as a kustomization's does."),
  namePrefix: text.optional().describe("As in a kustomization."),
  nameSuffix: text.optional().describe("As in a kustomization."),
  components: z.array(text).optional().describe("Kustomize components, relative to path."),
  patches: z.array(kustomizePatch).optional().describe("As in a kustomization."),
  images: z.array(kustomizeImage).optional().describe("As in a kustomization."),
  replicas: z.array(replicaCount).optional().describe("As in a kustomization."),
  labels: z.array(labelSet).optional().describe("As in a kustomization."),
  commonAnnotations: strings.optional().describe("As in a kustomization, so pod templates get them too."),
};

export const KUSTOMIZE_FIELDS = Object.keys(kustomizeFields) as (keyof typeof kustomizeFields)[];

export const includeSpec = z.strictObject({
  path: text.describe("A folder, relative to this file, or to the repository's root if it starts with a slash."),
  remote: remoteSource.optional().describe("Another repository that holds the folder. Belay only reads it."),
  secretRef: credentials.optional().describe("A Secret with the credentials for remote."),
  decryption: decryption.optional().describe("More keys for the folder's SOPS files, beside Belay's own."),
  recurse: z.boolean().default(true).describe("For a folder with no kustomization: whether subfolders are read."),
  include: text.optional().describe("Likewise: reads only the files that match, such as {*.yaml,*.yml}."),
  exclude: text.optional().describe("Likewise: leaves out the files that match. A * also matches slashes."),
  ignore: z.array(z.string()).default([]).describe("Likewise: lines of a .gitignore at the repository's root."),
  defaultNamespace: name.optional().describe("For objects that name no namespace. By default, --default-namespace."),
  ...kustomizeFields,
  variables: strings.default({}).describe("Values for the variables in the objects. These win over variablesFrom."),
  variablesFrom: z.array(variableSource).default([]).describe("Objects that hold variables. Later ones win."),
  ...unitFields,
});

export type IncludeSpec = z.output<typeof includeSpec>;
export type UnitSpec = z.output<typeof unitSpec>;
export type ObjectSelector = z.output<typeof objectSelector>;
