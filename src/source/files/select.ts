// Decides which files of a commit Belay looks at.
import { type Finding, Problem } from "../../base/problem.ts";
import { decode } from "../../yaml/encoding.ts";
import { childOf, folderOf, isInside, nameOf } from "./paths.ts";
import type { ReadCache } from "./read-cache.ts";
import { type ResolvedTree, readFiles } from "./resolved-tree.ts";

export const POLICY_FOLDER = "policies";

export interface FileSelection {
  /** Sorted. */
  paths: string[];
  /** One for each broken symlink that may hide objects. */
  findings: Finding[];
}

/** Whether a `.belayignore` file lists a path. */
export type IgnoreRules = (path: string) => boolean;

const DOT_FOLDER = /(^|\/)\.[^/]*\//;

async function readIgnoreRules(file: string, tree: ResolvedTree): Promise<IgnoreRules> {
  const { default: ignore } = await import("ignore");
  const [bytes = Buffer.alloc(0)] = (await readFiles(tree, [file])).values();
  const folder = folderOf(file);
  try {
    const rules = ignore({ ignorecase: false, allowRelativePaths: true }).add(decode(bytes).text);
    return (path) => isInside(path, folder) && rules.ignores(path.slice(childOf(folder, "").length));
  } catch (error) {
    throw error instanceof Problem ? new Problem(error.message, { remedy: error.remedy, at: { file } }) : error;
  }
}

/** Lists the wanted files under `root` and in the policy folder, except in dot-folders and in `.belayignore` files. */
export async function selectFiles(
  tree: ResolvedTree,
  root: string,
  isWanted: (path: string) => boolean,
  cache: ReadCache<IgnoreRules>,
): Promise<FileSelection> {
  const isInScope = (path: string): boolean =>
    isInside(path, root)
      ? !DOT_FOLDER.test(path.slice(root.length))
      : isInside(path, POLICY_FOLDER) && !DOT_FOLDER.test(path);
  const ignoreRules: IgnoreRules[] = [];
  const candidates: string[] = [];
  for (const [path, { id }] of tree.files) {
    const isIgnoreFile = path.endsWith(".belayignore") && nameOf(path) === ".belayignore";
    if (isIgnoreFile && (isInScope(path) || isInside(root, folderOf(path)))) {
      ignoreRules.push(await cache.ensure(path, id, () => readIgnoreRules(path, tree)));
    } else if (isWanted(path) && isInScope(path)) candidates.push(path);
  }
  const isKept = (path: string): boolean => !ignoreRules.some((ignores) => ignores(path));

  const findings: Finding[] = [];
  for (const [path, finding] of tree.brokenLinks) {
    // A link with no extension may have pointed at a folder of manifests.
    const mayHideObjects = isWanted(path) || !nameOf(path).includes(".");
    if (mayHideObjects && isInScope(path) && isKept(path)) findings.push(finding);
  }
  return { paths: candidates.filter(isKept).sort(), findings };
}
