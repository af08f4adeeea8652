export interface TreeFile {
  /** Equal ids mean equal bytes. In a commit it is the blob's id. */
  id: string;
  /** A symlink's bytes are its target. */
  mode: "file" | "executable" | "symlink";
}

/** The files of one commit or folder, by path from its root, with `/` between names. */
export interface Tree {
  readonly files: ReadonlyMap<string, TreeFile>;
  /** The bytes of each path, in order. Ask for many at once. A file over `mostBytes` is not loaded. */
  read(paths: readonly string[], mostBytes?: number): Promise<(Buffer | { tooLarge: number })[]>;
}

/** New bytes by path; null removes the file. */
export type FileChanges = ReadonlyMap<string, Buffer | null>;

export interface Person {
  name: string;
  email: string;
}

export interface Commit {
  revision: string;
  parents: string[];
  author: Person;
  timeMs: number;
  message: string;
}

export type PushResult =
  | { outcome: "pushed" }
  /** The branch moved: fetch, redo the edit and push again. */
  | { outcome: "moved" }
  /** The remote answered, the branch has not moved, and it still said no. */
  | { outcome: "refused"; reason: string };

/** A remote, through a cache that may be lost at any time. When the remote cannot be reached, calls throw. */
export interface Repository {
  defaultBranch(signal?: AbortSignal): Promise<string>;
  /** The branch's tip on the remote now, or undefined when it has no such branch. */
  fetch(branch: string, signal?: AbortSignal): Promise<string | undefined>;
  /** Fetches more history when the commit is not at hand. */
  tree(revision: string, signal?: AbortSignal): Promise<Tree>;
  /** From `tip` backwards, newest first, leaving out `until` and what it contains. */
  history(tip: string, options?: { until?: string; limit?: number; signal?: AbortSignal }): Promise<Commit[]>;
  /** Whether `revision` is `tip` or one of its ancestors. */
  contains(tip: string, revision: string, signal?: AbortSignal): Promise<boolean>;
  /** Who signed the commit with an allowed key, or undefined. */
  signerOf(revision: string): Promise<string | undefined>;
  /** Makes a commit in the cache, signed when signing is set up. With no parent it starts a history. */
  commit(change: { parent?: string; files: FileChanges; message: string; author?: Person }): Promise<string>;
  /** Never forces. */
  push(revision: string, branch: string, signal?: AbortSignal): Promise<PushResult>;
}
