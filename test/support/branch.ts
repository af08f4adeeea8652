// The repository as a person sees it: one file for each object, and a log read by its public trailers.
import { load } from "js-yaml";
import type { KubeObject } from "../../src/base/object.ts";
import type { Commit } from "../../src/git/port.ts";
import type { MemoryRemote } from "../../src/sandbox/repository.ts";
import { toYaml } from "../../src/yaml/print.ts";

export const STATUS_BRANCH = "belay/default";

export function fileOf(kind: string, name: string): string {
  return `${name}.${kind.toLowerCase()}.yaml`;
}

export function filesOf(objects: KubeObject[]): Record<string, string> {
  return Object.fromEntries(objects.map((object) => [fileOf(object.kind, object.metadata.name), toYaml(object)]));
}

/** A copy of an object on the watched branch, or at a revision. */
export function declared(remote: MemoryRemote, kind: string, name: string, at?: string) {
  const text = remote.files(at)[fileOf(kind, name)];
  return text === undefined ? undefined : load(text);
}

export function declaredWorkload(remote: MemoryRemote, name: string, at?: string) {
  return ["Deployment", "StatefulSet", "DaemonSet"].map((kind) => declared(remote, kind, name, at)).find(Boolean);
}

export interface Logged extends Commit {
  subject: string;
  event?: string;
  workload?: string;
  release?: string;
  /** The commit that the entry is about. */
  about?: string;
}

/** Oldest first. */
export function logOf(remote: MemoryRemote, branch: string): Logged[] {
  return remote.log(branch).map((commit) => {
    const trailer = (key: string) => new RegExp(`^Belay-${key}: (.*)$`, "m").exec(commit.message)?.[1];
    const [subject] = commit.message.split("\n");
    const [event, workload, release, about] = ["Event", "Workload", "Release", "Revision"].map(trailer);
    return { ...commit, subject, event, workload, release, about };
  });
}
