import { posix } from "node:path";

/** Paths run from the repository's root, which is the empty path. */
export function folderOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}

export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export function childOf(folder: string, name: string): string {
  return folder ? `${folder}/${name}` : name;
}

export function isInside(path: string, folder: string): boolean {
  return folder === "" || (path.startsWith(folder) && path[folder.length] === "/");
}

/** Where a relative path leads from a folder, or undefined when it is absolute or leaves the repository. */
export function resolveFrom(folder: string, relative: string): string | undefined {
  const path = posix.join(folder || ".", relative).replace(/\/$/, "");
  if (relative.startsWith("/") || path === ".." || path.startsWith("../")) return undefined;
  return path === "." ? "" : path;
}

/** The folders around a path, innermost first, down to the root. */
export function* parentFoldersOf(path: string): Generator<string> {
  let folder = path;
  while (folder !== "") {
    folder = folderOf(folder);
    yield folder;
  }
}
