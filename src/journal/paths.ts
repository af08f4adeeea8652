// The names of status files and of Belay's branches.
import { digest } from "../base/digest.ts";
import { shortName } from "../base/workload-id.ts";

export const STATUS_ROOT = ".belay/";

/** Most file systems limit a name to 255 bytes, so a longer one could not be checked out. */
const MAX_FILE_NAME_LENGTH = 240;

/** Escapes a name from a manifest as one path segment, so that the file cannot end up outside its folder. */
function escapePathSegment(name: string): string {
  const plain = name.replace(/^\.|[^\w.-]/gu, (character) => `%${Buffer.from(character).toString("hex")}`) || "_";
  return plain.length > MAX_FILE_NAME_LENGTH ? `${plain.slice(0, MAX_FILE_NAME_LENGTH - 17)}-${digest(name)}` : plain;
}

export function defaultStatusBranch(instance: string): string {
  return `belay/${instance}`;
}

export function syncPath(instance: string): string {
  return `${STATUS_ROOT}${escapePathSegment(instance)}/sync.yaml`;
}

export function workloadsFolder(instance: string): string {
  return `${STATUS_ROOT}${escapePathSegment(instance)}/workloads/`;
}

export function isStatusPath(instance: string): (path: string) => boolean {
  const [sync, folder] = [syncPath(instance), workloadsFolder(instance)];
  return (path) => path === sync || (path.startsWith(folder) && path.endsWith(".yaml"));
}

/** `workload` is `namespace/Kind/name`. */
export function workloadPath(instance: string, workload: string): string {
  const [namespace = "", kind = "", ...name] = workload.split("/");
  return `${workloadsFolder(instance)}${escapePathSegment(namespace)}/${escapePathSegment(`${kind.toLowerCase()}-${name.join("/")}`)}.yaml`;
}

export function revertBranchPrefix(instance: string): string {
  return `belay-revert/${instance}/`;
}

export function revertBranch(instance: string, workload: string, release: string): string {
  const name = `${shortName(workload).slice(0, 100)}-${release}`.replace(/\W+/g, "-");
  return revertBranchPrefix(instance) + name;
}
