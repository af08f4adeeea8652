import { resolve } from "node:path";
import { createSourceReader } from "../../controller/source-reader.ts";
import { readFsTree } from "../../git/fs-tree.ts";
import type { Tree } from "../../git/port.ts";
import type { SourceReader, Translator } from "../../source/port.ts";
import type { Flag, Terminal } from "../command.ts";

/** Flags of the commands that read a local folder in the way that `belay run` reads a commit. */
export const FOLDER_FLAGS: readonly Flag[] = [
  { flag: "--path <folder>", description: "the subfolder that holds the manifests", default: "." },
  { flag: "--default-namespace <name>", description: "the namespace for objects that have none", default: "default" },
  { flag: "--age-key-file <file>", description: "the age keys that decrypt SOPS files" },
];

export interface FolderOptions {
  path: string;
  defaultNamespace: string;
  ageKeyFile?: string;
}

export interface SourceFolder {
  /** The folder's absolute path. It is treated as the root of the repository. */
  root: string;
  tree: Tree;
  reader: SourceReader;
}

export async function openFolder(
  dir: string | undefined,
  options: FolderOptions,
  { cwd, env }: Terminal,
  translators?: readonly Translator[],
): Promise<SourceFolder> {
  const root = resolve(cwd, dir ?? ".");
  const { path, defaultNamespace } = options;
  const ageKeyFile = options.ageKeyFile && resolve(cwd, options.ageKeyFile);
  const reader = createSourceReader({ path, defaultNamespace, ageKeyFile, allowEncrypted: true, env, translators });
  return { root, tree: await readFsTree(root), reader };
}
