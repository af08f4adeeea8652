// Renders the folder of an Include.
import { digest } from "../../base/digest.ts";
import { Problem, type SourceLocation } from "../../base/problem.ts";
import type { ValuePath } from "../../base/value.ts";
import { type IncludeSpec, KUSTOMIZE_FIELDS } from "../../policy/schema/include.ts";
import { placeOf } from "../../yaml/file.ts";
import { isPolicyDocument } from "../documents/documents.ts";
import { folderOf, hasYamlExtension, isInside, resolveFrom } from "../files/paths.ts";
import { type ResolvedTree, resolveTree } from "../files/resolved-tree.ts";
import type { ResolvedRemoteTree } from "../remote/port.ts";
import type { DocumentBatch } from "../renderers/batch.ts";
import { readConfig } from "../renderers/config.ts";
import { buildFolder, type FolderBuild } from "../renderers/kustomize/folder.ts";
import { kustomize } from "../renderers/kustomize/renderer.ts";
import { plain } from "../renderers/plain/renderer.ts";
import type { RendererDocument, RenderPass } from "../renderers/port.ts";
import type { UnitHost } from "./draft.ts";
import { hasKustomization, isChart, listEntries } from "./folder.ts";

export type Include = RendererDocument<IncludeSpec>;

export interface IncludeOutput {
  batches: DocumentBatch[];
  /** Files with policies that lie beside the folder's kustomization, which does not list them. */
  unlisted: DocumentBatch[];
}

function placeIn({ document }: Include, ...path: ValuePath): SourceLocation {
  return placeOf(document, ["spec", ...path]);
}

/** Undefined if the path leaves the repository. */
export function folderOfInclude({ spec, document }: Include): string | undefined {
  const isFromRoot = spec.path.startsWith("/") || spec.remote !== undefined;
  return resolveFrom(isFromRoot ? "" : folderOf(document.at.file), spec.path.replace(/^\/+/, ""));
}

function overridesOf(include: Include): FolderBuild["overrides"] {
  const { spec, document } = include;
  const given = KUSTOMIZE_FIELDS.filter((field) => Object.keys(spec[field] ?? {}).length > 0);
  const secret = document.decrypted?.find(([, field]) => given.some((one) => one === field));
  if (secret) {
    throw new Problem(`${secret[1]} holds a secret value, which Kustomize would need in a file on disk`, {
      at: placeOf(document, secret),
      remedy: "Put the value in a variable of this document, and use that with its $ doubled.",
    });
  }
  if (given.length === 0) return undefined;
  return Object.fromEntries(given.map((field) => [field === "targetNamespace" ? "namespace" : field, spec[field]]));
}

async function openRemote(include: Include, pass: RenderPass): Promise<ResolvedRemoteTree | undefined> {
  const { remote, secretRef } = include.spec;
  if (!remote) return undefined;
  const ref = secretRef && { kind: "Secret" as const, namespace: include.namespace, ...secretRef };
  const credentials = ref && (await readConfig(ref, pass));
  if (credentials?.state === "missing") {
    const at = placeIn(include, "secretRef");
    throw new Problem(`the Secret ${ref?.namespace}/${ref?.name} ${credentials.reason}`, { at, remedy: "Create it." });
  }
  const secret = credentials?.state === "found" ? credentials.data : undefined;
  return pass.remote.tree(remote, { at: placeIn(include, "remote"), secret, signal: pass.signal });
}

function requireFolder(include: Include, tree: ResolvedTree): { folder: string; inside: string[] } {
  const at = placeIn(include, "path");
  const folder = folderOfInclude(include);
  const remedy = "Name a folder of the repository. To keep one empty, add a .gitkeep.";
  if (folder === undefined) throw new Problem(`${include.spec.path} is outside the repository`, { at, remedy });
  const inside = [...tree.files.keys()].filter((path) => isInside(path, folder));
  if (inside.length === 0) throw new Problem(`the folder ${folder} does not exist`, { at, remedy });
  if (hasKustomization(tree, folder)) return { folder, inside };
  if (isChart(tree, folder)) throw new Problem(`${folder} is a chart`, { at, remedy: "Declare it with a HelmChart." });
  const broken = [...tree.brokenLinks].find(([path]) => isInside(path, folder) && hasYamlExtension(path))?.[1];
  if (broken) throw new Problem(broken.message, broken);
  return { folder, inside };
}

/** As under `--path`, a policy beside a kustomization counts whether or not it is listed. */
async function unlistedPolicies(files: string[], built: DocumentBatch, host: UnitHost): Promise<DocumentBatch[]> {
  const listed = new Set(built.origin?.inputs);
  const unlisted = built.origin ? files.filter((path) => !listed.has(path)) : [];
  const batches = await plain.renderFiles(host.passFor(plain, unlisted));
  return batches.filter(({ documents }) => documents.some(({ value }) => isPolicyDocument(value)));
}

/** A folder with no kustomization, of which no Kustomize field is asked, is read without running a program. */
export async function renderInclude(include: Include, host: UnitHost): Promise<IncludeOutput> {
  const pass = host.passFor(kustomize);
  const overrides = overridesOf(include);
  const remote = await openRemote(include, pass);
  const tree = remote ? await resolveTree(remote.tree) : pass.tree;
  const { folder, inside } = requireFolder(include, tree);
  const build = (built: string, files?: string[]): Promise<DocumentBatch> => {
    const key = digest(["include", include.namespace, include.name, built, pass.ageKeys]);
    return buildFolder({ folder: built, files, overrides, remote, key, at: placeIn(include, "path") }, pass);
  };
  if (hasKustomization(tree, folder)) {
    const built = await build(folder);
    const beside = remote ? [] : inside.filter((path) => folderOf(path) === folder && hasYamlExtension(path));
    return { batches: [built], unlisted: await unlistedPolicies(beside, built, host) };
  }
  const { files, kustomizations } = await listEntries(tree, folder, inside, include.spec);
  if (overrides || remote)
    return { batches: [await build(folder, [...files, ...kustomizations].sort())], unlisted: [] };
  const batches = await plain.renderFiles(host.passFor(plain, files));
  for (const subfolder of kustomizations) batches.push(await build(subfolder));
  return { batches, unlisted: [] };
}
