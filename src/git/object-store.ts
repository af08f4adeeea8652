// Reads and writes the clone's commits, trees and blobs with isomorphic-git. Git's own commands take over in two cases:
// - The object is in a pack. The library would load the whole pack into memory. One read from a 50 MiB pack
//   took 101 MiB, against a peak of 140 MiB for a sync of 4,000 objects.
// - The library would change or reject the object: a file name that is not UTF-8 or has a backslash, an old file mode,
//   or a commit in another encoding or with a malformed author.
import { existsSync, promises, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as git from "isomorphic-git";
import { type BlobContent, catBlobs } from "./cat-file.ts";
import { isObjectId, type NewCommit, type StoredCommit } from "./commits.ts";
import { type DirectoryEntry, readCommitsWithGit, readDirectoryWithGit, writeDirectoryWithGit } from "./plumbing.ts";

/** Up to this many objects are faster to read with the library than by starting git. */
const MAX_LIBRARY_READS = 8;
/** The library inflates a blob whole, to as much as 1,000 times this. Git can skip a blob that is over the limit. */
const MAX_COMPRESSED_BLOB_BYTES = 16 * 1024;
/** The cache of directories holds this many entries in all, or one directory if that is larger. */
const MAX_CACHED_ENTRIES = 10_000;

/** Shows the library no packs. Loose objects are small files, for which synchronous calls take less CPU. */
const LOOSE_OBJECTS_FS = {
  promises: {
    ...promises,
    readdir: async (): Promise<string[]> => [],
    // The library probes this function with no path on every call, and an error would be costly to build.
    readFile: async (...args: Parameters<typeof readFileSync>) => args[0] && readFileSync(...args),
    writeFile: async (...args: Parameters<typeof writeFileSync>) => writeFileSync(...args),
    stat: async (path: string) => statSync(path),
  },
};

/** Git is asked next, and reports the failure if the object is damaged or missing. */
const leaveToGit = (): undefined => undefined;

export class ObjectStore {
  readonly #library: { fs: git.FsClient; gitdir: string };
  readonly #env: NodeJS.ProcessEnv;
  /** Least recently used first. */
  readonly #directories = new Map<string, readonly DirectoryEntry[]>();
  #cachedEntries = 0;

  /** `env` must have GIT_DIR set to `gitdir`. */
  constructor(gitdir: string, env: NodeJS.ProcessEnv) {
    this.#library = { fs: LOOSE_OBJECTS_FS, gitdir };
    this.#env = env;
  }

  isLoose(id: string): boolean {
    return existsSync(this.#loosePath(id));
  }

  #loosePath(id: string): string {
    return join(this.#library.gitdir, "objects", id.slice(0, 2), id.slice(2));
  }

  async readBlobs(ids: readonly string[], maxBytes = Infinity): Promise<BlobContent[]> {
    const blobs = await readFew(ids, async (oid) => {
      const size = statSync(this.#loosePath(oid), { throwIfNoEntry: false })?.size ?? Infinity;
      if (size > MAX_COMPRESSED_BLOB_BYTES) return undefined;
      const { blob } = await git.readBlob({ ...this.#library, oid });
      return blob.length > maxBytes ? { tooLarge: blob.length } : Buffer.from(blob);
    }).catch(leaveToGit);
    return blobs ?? catBlobs(ids, { env: this.#env }, maxBytes);
  }

  writeBlob(blob: Buffer): Promise<string> {
    return git.writeBlob({ ...this.#library, blob });
  }

  async readDirectory(id: string): Promise<readonly DirectoryEntry[]> {
    return (await this.tryReadDirectory(id)) ?? this.#cache(id, await readDirectoryWithGit(id, this.#env));
  }

  /** Undefined if only git can read the directory. */
  async tryReadDirectory(oid: string): Promise<readonly DirectoryEntry[] | undefined> {
    const cached = this.#directories.get(oid);
    if (cached) return this.#cache(oid, cached);
    const result = await git.readTree({ ...this.#library, oid }).catch(leaveToGit);
    const isExact = result?.oid === oid && !result.tree.some(({ path }) => path.includes("\ufffd"));
    return isExact ? this.#cache(oid, result.tree) : undefined;
  }

  async writeDirectory(tree: DirectoryEntry[]): Promise<string> {
    const writeWithGit = (): Promise<string> => writeDirectoryWithGit(tree, this.#env);
    const id = tree.some(({ rawPath }) => rawPath)
      ? await writeWithGit()
      : await git.writeTree({ ...this.#library, tree }).catch(writeWithGit);
    this.#cache(id, tree);
    return id;
  }

  #cache(id: string, entries: readonly DirectoryEntry[]): readonly DirectoryEntry[] {
    if (!this.#directories.delete(id)) this.#cachedEntries += entries.length;
    this.#directories.set(id, entries);
    for (const [oldest, { length }] of this.#directories) {
      if (this.#cachedEntries <= MAX_CACHED_ENTRIES || oldest === id) break;
      this.#directories.delete(oldest);
      this.#cachedEntries -= length;
    }
    return entries;
  }

  /** Every id must be in the clone. Ids of trees and blobs give no result. */
  async readCommits(revisions: readonly string[]): Promise<StoredCommit[]> {
    const commits = await readFew(revisions, (revision) => this.tryReadCommit(revision));
    return commits ?? readCommitsWithGit(revisions, this.#env);
  }

  /** Undefined if the id is not that of a commit, or if only git can read the commit. */
  async tryReadCommit(revision: string): Promise<StoredCommit | undefined> {
    if (!isObjectId(revision)) return undefined;
    const result = await git.readCommit({ ...this.#library, oid: revision }).catch(leaveToGit);
    // The library follows a tag to its commit, and reads every commit as UTF-8.
    if (result?.oid !== revision || "encoding" in result.commit) return undefined;
    const { tree, parent, author, committer } = result.commit;
    if (!author || !committer) return undefined;
    return {
      revision,
      tree,
      parents: parent,
      author: { name: author.name.trim(), email: author.email },
      timeMs: committer.timestamp * 1000,
      // The library's own `message` has lost its carriage returns and outer blank lines.
      message: result.payload.slice(result.payload.indexOf("\n\n") + 2),
    };
  }

  writeCommit({ tree, parent, author, committer, timeMs, message }: NewCommit): Promise<string> {
    const time = { timestamp: Math.floor(timeMs / 1000), timezoneOffset: 0 };
    const people = { author: { ...author, ...time }, committer: { ...committer, ...time } };
    return git.writeCommit({ ...this.#library, commit: { tree, parent: parent ? [parent] : [], ...people, message } });
  }

  /** True if `ancestor` is found by reading at most `maxCommits` loose commits. False proves nothing. */
  isRecentAncestor(tip: string, ancestor: string, maxCommits: number): Promise<boolean> {
    return git.isDescendent({ ...this.#library, oid: tip, ancestor, depth: maxCommits }).catch(() => false);
  }

  /** The id that a ref holds, or undefined if there is no such ref. */
  resolveRef(ref: string): Promise<string | undefined> {
    return git.resolveRef({ ...this.#library, ref }).catch((error: unknown) => {
      if (error instanceof git.Errors.NotFoundError) return undefined;
      throw error;
    });
  }
}

/** The result of `read` for each id, or undefined if there are many ids or `read` has no result for one. */
async function readFew<T>(
  ids: readonly string[],
  read: (id: string) => Promise<T | undefined>,
): Promise<T[] | undefined> {
  if (ids.length > MAX_LIBRARY_READS) return undefined;
  const results: T[] = [];
  for (const id of ids) {
    const result = await read(id);
    if (result === undefined) return undefined;
    results.push(result);
  }
  return results;
}
