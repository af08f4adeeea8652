import { resolve } from "node:path";
import type { Writable } from "node:stream";
import { type Finding, formatFinding } from "../../base/problem.ts";
import { createSourceReader } from "../../controller/source-reader.ts";
import { readFsTree } from "../../git/fs-tree.ts";
import type { Tree } from "../../git/port.ts";
import type { SourceReader, Translator } from "../../source/port.ts";
import type { Flag, Terminal } from "../command.ts";

/** For commands that read a folder as `belay run` reads a commit. */
export const FOLDER_FLAGS: readonly Flag[] = [
  { flag: "--path <folder>", description: "the part of the folder to read", default: "." },
  { flag: "--default-namespace <name>", description: "for objects that name none", default: "default" },
  { flag: "--age-key-file <file>", description: "age keys, to open SOPS files" },
];

export interface FolderOptions {
  path: string;
  defaultNamespace: string;
  ageKeyFile?: string;
}

export interface SourceFolder {
  /** It stands for the repository's root. */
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

/** One line each. A file or key may be named anything, so control characters are not passed to the terminal. */
export function printFindings(stream: Writable, findings: readonly Finding[]): void {
  for (const finding of findings)
    stream.write(`${finding.severity}: ${formatFinding(finding).replace(/\p{Cc}/gu, "\uFFFD")}\n`);
}
