// Paths within a repository. They use `/`, and the repository's root is the empty path.
import { posix } from "node:path";

const YAML_EXTENSION = /\.(ya?ml|json)$/i;

/** JSON counts, since it is read as YAML. */
export function hasYamlExtension(path: string): boolean {
  return YAML_EXTENSION.test(path);
}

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

/** The folders that contain a path, from the innermost to the root. */
export function* parentFoldersOf(path: string): Generator<string> {
  let folder = path;
  while (folder !== "") {
    folder = folderOf(folder);
    yield folder;
  }
}

/** The innermost of `folders` that contains the path. */
export function enclosingFolder(path: string, folders: Pick<ReadonlySet<string>, "has" | "size">): string | undefined {
  return folders.size === 0 ? undefined : [...parentFoldersOf(path)].find((folder) => folders.has(folder));
}
