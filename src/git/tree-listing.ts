// Lists every file of a commit with one `git ls-tree` process. To walk the bench's 1,000 directories, isomorphic-git
// takes about 9 times the CPU of `node -e 0`. That is 0.4 s on the bench's machine, or 20% of a restart.
import { StringDecoder } from "node:string_decoder";
import { Problem } from "../base/problem.ts";
import type { TreeFile } from "./port.ts";
import { type ProcessOptions, runGit } from "./process.ts";

/** A few small trees that each refer to the next many times can describe more files than fit in memory. */
const MAX_PATHS = 2_000_000;
const MAX_DEPTH = 256;

export interface ListedDirectory {
  id: string;
  /** The number of files and directories directly in it. */
  size: number;
}

export interface TreeListing {
  /** By path, in git's order. Submodules are left out. */
  files: ReadonlyMap<string, TreeFile>;
  /** By path with a trailing slash. The root's path is empty. */
  directories: ReadonlyMap<string, ListedDirectory>;
}

/** Git itself never creates such a name. A file that had one could escape the directory that it is copied to. */
export function isUnsafeName(name: string): boolean {
  return /^(\.{0,2}|\.git)$|[/\0]/i.test(name);
}

export function treeFileOf(id: string, mode: string): TreeFile {
  return { id, mode: mode === "120000" ? "symlink" : mode === "100755" ? "executable" : "file" };
}

/** Splits one record of `git ls-tree`: `mode type id`, a tab, and the path. */
export function parseLsTreeRecord(record: string): { mode: string; type: string; oid: string; path: string } {
  const tab = record.indexOf("\t");
  const [mode = "", type = "", oid = ""] = record.slice(0, tab).split(" ");
  return { mode, type, oid, path: record.slice(tab + 1) };
}

export async function listTree(root: string, options: ProcessOptions): Promise<TreeListing> {
  const files = new Map<string, TreeFile>();
  const directories = new Map([["", { id: root, size: 0 }]]);
  const limit = new AbortController();
  let paths = 0;
  const add = (record: string): void => {
    const { mode, type, oid, path } = parseLsTreeRecord(record);
    if (++paths > MAX_PATHS || (path.length > MAX_DEPTH && path.split("/").length > MAX_DEPTH + 1)) {
      const message = `the commit has over ${MAX_PATHS} paths, or folders over ${MAX_DEPTH} deep`;
      limit.abort(new Problem(message, { remedy: "Keep the manifests in a smaller repository." }));
    }
    const nameStart = path.lastIndexOf("/") + 1;
    // Git lists a directory before its contents, so the parent is missing only if it was left out as unsafe.
    const parent = directories.get(path.slice(0, nameStart));
    if (!parent || type === "commit" || isUnsafeName(path.slice(nameStart))) return;
    parent.size++;
    if (type === "tree") directories.set(`${path}/`, { id: oid, size: 0 });
    else files.set(path, treeFileOf(oid, mode));
  };
  const decoder = new StringDecoder();
  let unfinished = "";
  const onOutput = (chunk: Buffer): void => {
    const records = (unfinished + decoder.write(chunk)).split("\0");
    unfinished = records.pop() ?? "";
    for (const record of records) if (!limit.signal.aborted) add(record);
  };
  await runGit(["ls-tree", "-r", "-t", "-z", "--full-tree", root], { ...options, signal: limit.signal, onOutput });
  limit.signal.throwIfAborted();
  return { files, directories };
}

export function blobIdsOf(files: ReadonlyMap<string, TreeFile>, paths: readonly string[]): string[] {
  return paths.map((path) => {
    const file = files.get(path);
    if (!file) throw new Problem("is not in the commit", { at: { file: path } });
    return file.id;
  });
}
