import { type BigIntStats, lstatSync, readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { join } from "node:path";
import { Problem } from "../base/problem.ts";
import type { Tree, TreeFile } from "./port.ts";

const SKIPPED = new Set([".git", "node_modules"]);

/** Runs a file system call, and words its failure for a person. */
function reading<T>(file: string, call: () => T): T {
  try {
    return call();
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new Problem(`cannot be read (${code})`, { at: { file }, remedy: "Check its permissions.", cause });
  }
}

/** Hashing would read every file, wanted or not. The same inode with the same change time has the same bytes. */
function describe(stats: BigIntStats): TreeFile {
  const id = [stats.dev, stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs].map((n) => n.toString(36)).join("-");
  if (stats.isSymbolicLink()) return { id, mode: "symlink" };
  return { id, mode: stats.mode & 0o100n ? "executable" : "file" };
}

function list(root: string, prefix: string, files: Map<string, TreeFile>): void {
  for (const name of reading(prefix || root, () => readdirSync(join(root, prefix))).sort()) {
    if (SKIPPED.has(name)) continue;
    const path = prefix + name;
    const stats = reading(path, () => lstatSync(join(root, path), { bigint: true, throwIfNoEntry: false }));
    if (stats?.isDirectory()) list(root, `${path}/`, files);
    else if (stats?.isFile() || stats?.isSymbolicLink()) files.set(path, describe(stats));
  }
}

/** The files under a folder, git or not, as they are on disk. Symlinks are listed and never followed. */
export async function readFsTree(dir: string): Promise<Tree> {
  const stats = reading(dir, () => statSync(dir, { throwIfNoEntry: false }));
  if (!stats?.isDirectory()) {
    throw new Problem(stats ? `${dir} is not a folder` : `the folder ${dir} does not exist`, {
      remedy: "Name the folder that holds the manifests.",
      exitCode: 2,
    });
  }
  const files = new Map<string, TreeFile>();
  list(dir, "", files);

  const readOne = (path: string, mostBytes: number): Buffer | { tooLarge: number } => {
    const file = files.get(path);
    if (!file) throw new Problem("does not exist", { at: { file: path } });
    const place = join(dir, path);
    return reading(path, () => {
      if (file.mode === "symlink") return readlinkSync(place, "buffer");
      const { size } = lstatSync(place);
      return size > mostBytes ? { tooLarge: size } : readFileSync(place);
    });
  };
  return { files, read: async (paths, mostBytes = Infinity) => paths.map((path) => readOne(path, mostBytes)) };
}
