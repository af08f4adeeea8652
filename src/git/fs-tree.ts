// Presents a folder on disk as a Tree, so that uncommitted files can be read like a commit.
import { type BigIntStats, lstatSync, readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { join } from "node:path";
import { Problem } from "../base/problem.ts";
import type { Tree, TreeFile } from "./port.ts";

const IGNORED_NAMES = new Set([".git", "node_modules"]);

/** Runs a file system call, and turns its failure into a Problem that names the file. */
function withReadError<T>(file: string, call: () => T): T {
  try {
    return call();
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new Problem(`cannot be read (${code})`, { at: { file }, remedy: "Check its permissions.", cause });
  }
}

/** The id is made from the inode and its change times, because a hash would mean reading every file. */
function treeFileFromStats(stats: BigIntStats): TreeFile {
  const id = [stats.dev, stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs].map((n) => n.toString(36)).join("-");
  if (stats.isSymbolicLink()) return { id, mode: "symlink" };
  return { id, mode: stats.mode & 0o100n ? "executable" : "file" };
}

function collectFiles(root: string, prefix: string, files: Map<string, TreeFile>): void {
  for (const name of withReadError(prefix || root, () => readdirSync(join(root, prefix))).sort()) {
    if (IGNORED_NAMES.has(name)) continue;
    const path = prefix + name;
    const stats = withReadError(path, () => lstatSync(join(root, path), { bigint: true, throwIfNoEntry: false }));
    if (stats?.isDirectory()) collectFiles(root, `${path}/`, files);
    else if (stats?.isFile() || stats?.isSymbolicLink()) files.set(path, treeFileFromStats(stats));
  }
}

/** The folder need not be in a git clone. Symlinks are listed and never followed. */
export async function readFsTree(dir: string): Promise<Tree> {
  const stats = withReadError(dir, () => statSync(dir, { throwIfNoEntry: false }));
  if (!stats?.isDirectory()) {
    throw new Problem(stats ? `${dir} is not a folder` : `the folder ${dir} does not exist`, {
      remedy: "Name the folder that holds the manifests.",
      exitCode: 2,
    });
  }
  const files = new Map<string, TreeFile>();
  collectFiles(dir, "", files);

  const readOne = (path: string, maxBytes: number): Buffer | { tooLarge: number } => {
    const file = files.get(path);
    if (!file) throw new Problem("does not exist", { at: { file: path } });
    const fullPath = join(dir, path);
    return withReadError(path, () => {
      if (file.mode === "symlink") return readlinkSync(fullPath, "buffer");
      const { size } = lstatSync(fullPath);
      return size > maxBytes ? { tooLarge: size } : readFileSync(fullPath);
    });
  };
  return { files, read: async (paths, maxBytes = Infinity) => paths.map((path) => readOne(path, maxBytes)) };
}
