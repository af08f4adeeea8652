// Builds a commit's tree from its parent's tree and a set of file changes, with no work tree or index.
import { Problem } from "../base/problem.ts";
import type { ObjectStore } from "./object-store.ts";
import type { DirectoryEntry } from "./plumbing.ts";
import type { FileChanges } from "./port.ts";
import { isUnsafeName } from "./tree-listing.ts";

interface FileEdit {
  /** The names in the path below the directory or entry that is being edited. */
  names: string[];
  path: string;
  bytes: Buffer | null;
}

/**
 * Writes the tree that results from making the changes to `root`, and returns its id. Empty directories are removed.
 */
export async function editTree(objects: ObjectStore, root: string | undefined, changes: FileChanges): Promise<string> {
  const edits = [...changes].map(([path, bytes]) => ({ names: path.split("/"), path, bytes }));
  const unsafe = edits.find(({ names }) => names.some(isUnsafeName));
  if (unsafe) throw new Problem(`${JSON.stringify(unsafe.path)} is not a path that a commit can hold`);
  return (await editDirectory(objects, root, edits)) ?? objects.writeDirectory([]);
}

/** Returns undefined if the directory is left empty. */
async function editDirectory(
  objects: ObjectStore,
  id: string | undefined,
  edits: FileEdit[],
): Promise<string | undefined> {
  const before = id ? await objects.readDirectory(id) : [];
  // No edit can refer to a name that is not UTF-8, and two such names may have the same `path`.
  const notUtf8 = before.filter(({ rawPath }) => rawPath);
  const entries = new Map(before.filter(({ rawPath }) => !rawPath).map((entry) => [entry.path, entry]));
  for (const [name, group] of groupByFirstName(edits)) {
    const edited = await editEntry(objects, name, entries.get(name), group);
    if (edited) entries.set(name, edited);
    else entries.delete(name);
  }
  const after = [...entries.values(), ...notUtf8];
  return after.length > 0 ? objects.writeDirectory(after) : undefined;
}

/** Removals come first, so that one commit can replace a file with a directory, or the reverse. */
async function editEntry(
  objects: ObjectStore,
  path: string,
  before: DirectoryEntry | undefined,
  edits: FileEdit[],
): Promise<DirectoryEntry | undefined> {
  const own = edits.find(({ names }) => names.length === 0);
  const nested = edits.filter(({ names }) => names.length > 0);
  let entry = own?.bytes === null && before?.type !== "tree" ? undefined : before;
  if (entry && entry.type !== "tree") {
    const blocked = nested.find(({ bytes }) => bytes);
    if (blocked) throw pathConflict(blocked);
  } else if (nested.length > 0) {
    const oid = await editDirectory(objects, entry?.oid, nested);
    entry = oid ? { mode: "040000", type: "tree", path, oid } : undefined;
  }
  if (!own?.bytes) return entry;
  if (entry && entry.type !== "blob") throw pathConflict(own);
  return { mode: entry?.mode ?? "100644", type: "blob", path, oid: await objects.writeBlob(own.bytes) };
}

function pathConflict({ path }: FileEdit): Problem {
  return new Problem("cannot be written, because a file, folder or submodule is in its way", {
    at: { file: path },
    remedy: "Move or remove what is in the way.",
  });
}

function groupByFirstName(edits: FileEdit[]): Map<string, FileEdit[]> {
  const groups = new Map<string, FileEdit[]>();
  for (const edit of edits) {
    const [first = "", ...names] = edit.names;
    const group = groups.get(first) ?? [];
    group.push({ ...edit, names });
    groups.set(first, group);
  }
  return groups;
}
