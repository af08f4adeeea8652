import { createHash } from "node:crypto";
import { Problem } from "../../base/problem.ts";
import type { FileChanges, Tree, TreeFile } from "../../git/port.ts";

/** Computes the id as git does, so that a file restored in memory has the same id as the one in a commit. */
function blobId(bytes: Buffer): string {
  return createHash("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex");
}

/** The tree as it would be after the changes. */
export function withChanges(tree: Tree, changes: FileChanges): Tree {
  const files = new Map<string, TreeFile>(tree.files);
  for (const [path, bytes] of changes) {
    if (bytes) files.set(path, { id: blobId(bytes), mode: files.get(path)?.mode ?? "file" });
    else files.delete(path);
  }
  return {
    files,
    async read(paths, maxBytes = Number.POSITIVE_INFINITY) {
      const unchanged = paths.filter((path) => !changes.has(path));
      const loaded = unchanged.length > 0 ? await tree.read(unchanged, maxBytes) : [];
      let next = 0;
      return paths.map((path) => {
        const bytes = changes.has(path) ? changes.get(path) : loaded[next++];
        if (!bytes) throw new Problem("does not exist", { at: { file: path } });
        return Buffer.isBuffer(bytes) && bytes.length > maxBytes ? { tooLarge: bytes.length } : bytes;
      });
    },
  };
}

export function memoryTree(files: Record<string, string | Buffer>): Tree {
  const contents = Object.entries(files).map(([path, content]) => [path, Buffer.from(content)] as const);
  return withChanges({ files: new Map(), read: async () => [] }, new Map(contents));
}
