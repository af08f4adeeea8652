// Converts a Flux Kustomization to an Include.
import { childOf, folderOf, isInside, nameOf, resolveFrom } from "../../source/files/paths.ts";
import { type ResolvedTree, readFiles } from "../../source/files/resolved-tree.ts";
import type { ForeignDocument } from "../../source/port.ts";
import { hasKustomization } from "../../source/units/folder.ts";
import type { InterpretContext, InterpretedUnit } from "../../source/units/port.ts";
import { UnitConversion } from "../unit-conversion.ts";
import { convertCommonFields, convertIgnoreRules, patchesOf } from "./common.ts";
import { type KustomizationSpec, kustomization } from "./schema.ts";
import { type FluxSource, findSource, pathIn } from "./sources.ts";

const NATIVE_KINDS: Record<string, string> = { Kustomization: "Include", HelmRelease: "HelmChart" };

const rulesIn = (text: string): string[] =>
  text
    .split(/\r?\n/)
    .map((line) => line.trim())
    .filter((line) => line && !line.startsWith("#"));

/** The rules of every `.sourceignore` that bears on the folder, rewritten to apply from the repository's root. */
async function sourceIgnoreRules(tree: ResolvedTree, folder: string, unit: UnitConversion): Promise<string[]> {
  const bears = (path: string): boolean => isInside(path, folder) || isInside(folder, folderOf(path));
  const files = [...tree.files.keys()].filter((path) => nameOf(path) === ".sourceignore" && bears(path));
  unit.addInputs(files);
  const contents = await readFiles(
    tree,
    files.sort((a, b) => a.length - b.length),
  );
  return [...contents].flatMap(([path, bytes]) =>
    rulesIn(bytes.toString()).map((line) => {
      const [, not = "", rule = ""] = /^(!?)(.*)$/.exec(line) ?? [];
      const anchored = /\/./.test(rule) ? rule.replace(/^\//, "") : `**/${rule}`;
      return folderOf(path) === "" ? line : `${not}/${childOf(folderOf(path), anchored)}`;
    }),
  );
}

/** Says which files count, if the folder has no kustomization. Flux reads only YAML files. */
async function convertFileFilters(
  unit: UnitConversion,
  folder: string,
  source: FluxSource,
  { tree }: InterpretContext,
): Promise<void> {
  const isOwn = source.address === undefined;
  if (isOwn && hasKustomization(tree, folder)) return;
  const mayHaveJson = !isOwn || [...tree.files.keys()].some((path) => path.endsWith(".json") && isInside(path, folder));
  if (mayHaveJson) unit.set("exclude", "*.json");
  unit.set("ignore", [
    ...(isOwn ? await sourceIgnoreRules(tree, folder, unit) : []),
    ...rulesIn(source.ignore.join("\n")),
  ]);
}

function convertDecryption(unit: UnitConversion, { decryption }: KustomizationSpec): void {
  if (decryption?.secretRef) unit.set("decryption", { secretRef: decryption.secretRef }, "spec", "decryption");
  else unit.passOver(["spec"], ["decryption"], "with no secretRef, Belay decrypts with --age-key-file or --sops");
  const remedy = "Run Belay with --sops, and give its own account access to the key.";
  unit.warn(["spec", "decryption", "serviceAccountName"], "Belay does not act as another account", remedy);
}

function convertReadiness(unit: UnitConversion, spec: KustomizationSpec): void {
  if (spec.wait) return;
  unit.set("wait", false);
  const checks = spec.healthChecks.map(({ apiVersion = "fluxcd.io", kind, name, namespace }) => {
    return { kind: (apiVersion.includes("fluxcd.io") && NATIVE_KINDS[kind]) || kind, name, namespace };
  });
  unit.set("healthChecks", checks, "spec", "healthChecks");
}

async function existingComponents(
  unit: UnitConversion,
  spec: KustomizationSpec,
  folder: string,
  source: FluxSource,
  context: InterpretContext,
): Promise<string[]> {
  if (!spec.ignoreMissingComponents) return spec.components;
  const tree = source.address ? await context.openTree(source.address, unit.from.at) : context.tree;
  return spec.components.filter((component) => hasKustomization(tree, resolveFrom(folder, component) ?? ".."));
}

/** Undefined while the Kustomization's source may still be found. */
export async function convertKustomization(
  document: ForeignDocument,
  context: InterpretContext,
): Promise<InterpretedUnit | undefined> {
  const unit = new UnitConversion(document);
  const spec = unit.parse(kustomization)?.spec;
  const source = spec ? findSource(spec.sourceRef, ["spec", "sourceRef"], unit, context) : "invalid";
  if (source === "pending") return undefined;
  if (!spec || source === "invalid") return unit.toUnit("Include");
  if (source.kind === "HelmRepository")
    unit.report("error", ["spec", "sourceRef"], "cannot be a HelmRepository", "Use a HelmRelease.");

  const path = pathIn(source, spec.path);
  unit.set("path", path, "spec", "path");
  unit.set("remote", source.address, "spec", "sourceRef");
  unit.set("secretRef", source.secretRef);
  await convertFileFilters(unit, path.slice(1), source, context);
  convertCommonFields(unit, spec);
  for (const field of ["namePrefix", "nameSuffix", "images"] as const) unit.set(field, spec[field], "spec", field);
  unit.set("components", await existingComponents(unit, spec, path.slice(1), source, context), "spec", "components");
  unit.set("patches", patchesOf(spec), "spec", "patches");
  // An Include replaces variables only if it has at least one.
  const placeholder = spec.postBuild?.substituteStrategy === "Always" && { BELAY_SUBSTITUTE: "always" };
  unit.set("variables", { ...placeholder, ...spec.postBuild?.substitute }, "spec", "postBuild", "substitute");
  unit.set("variablesFrom", spec.postBuild?.substituteFrom, "spec", "postBuild", "substituteFrom");
  convertDecryption(unit, spec);
  convertReadiness(unit, spec);
  convertIgnoreRules(unit, spec.ignore, ["spec", "ignore"]);
  if (!spec.prune) unit.set("prune", false);
  if (spec.deletionPolicy === "Orphan") unit.set("keepOnRemoval", true);
  if (spec.suspend || source.isSuspended) unit.set("suspend", true);
  if (spec.force) unit.set("replace", true);

  if (!spec.prune && /^(Delete|Wait)/.test(spec.deletionPolicy ?? "")) {
    unit.warn(["spec", "deletionPolicy"], "with prune: false, Belay deletes nothing");
  }
  unit.warn(["spec", "buildMetadata"], "Belay adds no annotations about the build");
  unit.passOver(["spec"], ["validation"], "the API server validates every object");
  return unit.toUnit("Include");
}
