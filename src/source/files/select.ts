import { type Finding, Problem } from "../../base/problem.ts";
import { decode } from "../../yaml/encoding.ts";
import { KUSTOMIZATION_NAMES } from "../renderers/kustomize/inputs.ts";
import { childOf, folderOf, isInside, nameOf } from "./paths.ts";
import type { ReadCache } from "./read-cache.ts";
import { type ResolvedTree, readFiles } from "./resolved-tree.ts";

export const POLICY_FOLDER = "policies";

/** The files that Belay looks at, by what their names say they are. */
export interface FileSelection {
  manifests: string[];
  kustomizations: string[];
  /** Folders with a Chart.yaml. */
  charts: string[];
  findings: Finding[];
}

export type IgnoreRules = (path: string) => boolean;

const MANIFEST = /\.(ya?ml|json)$/i;
const DOT_FOLDER = /(^|\/)\.[^/]*\//;

async function readIgnores(file: string, view: ResolvedTree): Promise<IgnoreRules> {
  const { default: ignore } = await import("ignore");
  const [bytes = Buffer.alloc(0)] = (await readFiles(view, [file])).values();
  const folder = folderOf(file);
  try {
    const rules = ignore({ ignorecase: false, allowRelativePaths: true }).add(decode(bytes).text);
    return (path) => isInside(path, folder) && rules.ignores(path.slice(childOf(folder, "").length));
  } catch (error) {
    throw error instanceof Problem ? new Problem(error.message, { remedy: error.remedy, at: { file } }) : error;
  }
}

/** Under `root` and in the root's policy folder, without dot-folders and what a `.belayignore` above them lists. */
export async function selectFiles(
  view: ResolvedTree,
  root: string,
  memo: ReadCache<IgnoreRules>,
): Promise<FileSelection> {
  const isInScope = (path: string): boolean =>
    isInside(path, root)
      ? !DOT_FOLDER.test(path.slice(root.length))
      : isInside(path, POLICY_FOLDER) && !DOT_FOLDER.test(path);
  const lists: IgnoreRules[] = [];
  const candidates: string[] = [];
  for (const [path, { id }] of view.files) {
    const isList = path.endsWith(".belayignore") && nameOf(path) === ".belayignore";
    if (isList && (isInScope(path) || isInside(root, folderOf(path)))) {
      lists.push(await memo.ensure(path, id, () => readIgnores(path, view)));
    } else if ((MANIFEST.test(path) || path.endsWith("Kustomization")) && isInScope(path)) candidates.push(path);
  }
  const isKept = (path: string): boolean => !lists.some((ignores) => ignores(path));

  const selection: FileSelection = { manifests: [], kustomizations: [], charts: [], findings: [] };
  for (const path of candidates.filter(isKept).sort()) {
    const name = nameOf(path);
    if (name === "Chart.yaml") selection.charts.push(folderOf(path));
    if (KUSTOMIZATION_NAMES.includes(name)) {
      if (isInside(path, root)) selection.kustomizations.push(path);
    } else if (MANIFEST.test(name)) selection.manifests.push(path);
  }
  for (const [path, finding] of view.brokenLinks) {
    // With an extension of another kind it is no manifest. With none it may have been a folder of them.
    const matters = MANIFEST.test(path) || !nameOf(path).includes(".");
    if (matters && isInScope(path) && isKept(path)) selection.findings.push(finding);
  }
  return selection;
}
