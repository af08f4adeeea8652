// Where signatures are required, an instance's status files are those of its newest signed log entry, with any signed
// edits since. An entry's signature covers all of those files, because Belay undoes unsigned edits before it signs.
import type { Clock } from "../base/clock.ts";
import type { Commit, FileChanges, Repository, Tree } from "../git/port.ts";
import type { WorkloadStatus } from "../release/model/report.ts";
import { readTrailers, TRAILER } from "./message.ts";
import { isStatusPath, workloadPath } from "./paths.ts";
import { encodeStatusFile } from "./status-files.ts";

/** How many commits are listed, one step after the other, in search of a signed entry. */
const SEARCH_STEPS = [1, 16, 256, 2048, 16_384];
/** Checking a commit starts processes, so the search gives up after this many. Other instances' entries are free. */
const MAX_COMMITS_CHECKED = 200;
/** A search is repeated after this long even if the branch has not moved, since the allowed keys may have changed. */
const SEARCH_CACHE_MS = 60_000;

const EMPTY_TREE: Tree = { files: new Map(), read: async () => [] };

export interface SignedStatusOptions {
  repository: Repository;
  clock: Clock;
  instance: string;
  requireSigned?: { commits: boolean; commands: boolean };
}

export interface TrustedFiles {
  /** Holds the status files that count. */
  tree: Tree;
  /** The status files that have been added, edited or deleted since without a signature. */
  unsigned: string[];
}

/** Belay signs reverts, deploys and other instances' entries without looking at this instance's status files. */
function classify(instance: string, { message, parents }: Commit): "entry" | "edit" | "other" {
  const trailer = readTrailers(message);
  const [event] = trailer(TRAILER.event);
  if (event === undefined) return parents.length <= 1 && trailer(TRAILER.command).length === 0 ? "edit" : "other";
  return event !== "revert" && event !== "deploy" && trailer(TRAILER.instance)[0] === instance ? "entry" : "other";
}

function changedStatusPaths(instance: string, a: Tree, b: Tree): string[] {
  const paths = new Set([...a.files.keys(), ...b.files.keys()].filter(isStatusPath(instance)));
  return [...paths].filter((path) => a.files.get(path)?.id !== b.files.get(path)?.id);
}

/** `base`, with each path in `edits` as its own tree has it, or without the path if that tree lacks it. */
function withEdits(base: Tree, edits: ReadonlyMap<string, Tree>): Tree {
  if (edits.size === 0) return base;
  const files = new Map(base.files);
  for (const [path, tree] of edits) {
    const file = tree.files.get(path);
    if (file) files.set(path, file);
    else files.delete(path);
  }
  const read: Tree["read"] = async (paths, maxBytes) =>
    (await Promise.all(paths.map((path) => (edits.get(path) ?? base).read([path], maxBytes)))).flat();
  return { files, read };
}

/** Finds the status files that count at the tip of a status branch. Where no signature is required, all of them do. */
export class SignedStatus {
  readonly #options: SignedStatusOptions;
  readonly #required: boolean;
  /** The last search for each instance. */
  readonly #searches = new Map<string, { tip: string; atMs: number; found: TrustedFiles }>();

  constructor(options: SignedStatusOptions) {
    this.#options = options;
    this.#required = Boolean(options.requireSigned?.commits || options.requireSigned?.commands);
  }

  /** The files of an instance that a release may act on. */
  async files(instance: string, tip: string | undefined, signal?: AbortSignal): Promise<TrustedFiles> {
    if (!this.#required || tip === undefined) return this.#unchecked(tip, signal);
    const { repository, clock } = this.#options;
    const last = this.#searches.get(instance);
    if (last?.tip === tip && clock.now() - last.atMs < SEARCH_CACHE_MS) return last.found;
    const tree = await this.#search(instance, tip, signal);
    const found = { tree, unsigned: changedStatusPaths(instance, await repository.tree(tip, signal), tree) };
    this.#searches.set(instance, { tip, atMs: clock.now(), found });
    return found;
  }

  /**
   * The files from which this instance continues its log. An instance that cannot sign, as `--require-signed commands`
   * permits, takes them as they are, or it would forget after each push which entries git has.
   */
  async ownFiles(tip: string | undefined, signal?: AbortSignal): Promise<TrustedFiles> {
    const { repository, instance } = this.#options;
    if (!this.#required || tip === undefined) return this.#unchecked(tip, signal);
    const [commit] = (await repository.history(tip, { limit: 1, signal })) as [Commit];
    const isSignedEntry = classify(instance, commit) === "entry" && (await repository.signerOf(tip));
    return isSignedEntry || !(await this.#canSign()) ? this.#unchecked(tip, signal) : this.files(instance, tip, signal);
  }

  async #unchecked(tip: string | undefined, signal?: AbortSignal): Promise<TrustedFiles> {
    return { tree: tip === undefined ? EMPTY_TREE : await this.#options.repository.tree(tip, signal), unsigned: [] };
  }

  /** Whether Belay's commits are signed by an allowed key. The commit that shows it is never pushed. */
  async #canSign(): Promise<boolean> {
    const { repository } = this.#options;
    const revision = await repository.commit({ files: new Map(), message: "Check the signing key" });
    return (await repository.signerOf(revision)) !== undefined;
  }

  async #search(instance: string, tip: string, signal?: AbortSignal): Promise<Tree> {
    const { repository } = this.#options;
    const edits = new Map<string, Tree>();
    let checked = 0;
    for await (const commit of this.#commitsFrom(tip, signal)) {
      const kind = classify(instance, commit);
      if (kind === "other") continue;
      if (++checked > MAX_COMMITS_CHECKED) break;
      if (!(await repository.signerOf(commit.revision))) continue;
      const tree = await repository.tree(commit.revision, signal);
      if (kind === "entry") return withEdits(tree, edits);
      const [parent] = commit.parents;
      const before = parent === undefined ? EMPTY_TREE : await repository.tree(parent, signal);
      for (const path of changedStatusPaths(instance, before, tree)) if (!edits.has(path)) edits.set(path, tree);
    }
    return withEdits(EMPTY_TREE, edits);
  }

  /** Newest first. History is fetched only as far as the caller iterates. */
  async *#commitsFrom(tip: string, signal?: AbortSignal): AsyncGenerator<Commit> {
    const seen = new Set<string>();
    for (const limit of SEARCH_STEPS) {
      const commits = await this.#options.repository.history(tip, { limit, signal });
      yield* commits.filter(({ revision }) => !seen.has(revision));
      if (commits.length < limit) return;
      for (const { revision } of commits) seen.add(revision);
    }
  }
}

/** The changes that restore the signed files. A workload that has no signed file gets its `current` status. */
export async function undoUnsignedEdits(
  instance: string,
  { tree, unsigned }: TrustedFiles,
  current: readonly WorkloadStatus[],
): Promise<FileChanges> {
  const changes = new Map<string, Buffer | null>(unsigned.map((path) => [path, null]));
  if (changes.size === 0) return changes;
  for (const status of current) {
    const path = workloadPath(instance, status.workload);
    if (changes.has(path)) changes.set(path, encodeStatusFile({ status, logged: [] }));
  }
  const signed = unsigned.filter((path) => tree.files.has(path));
  for (const [index, bytes] of (await tree.read(signed)).entries())
    if (Buffer.isBuffer(bytes)) changes.set(signed[index] as string, bytes);
  return changes;
}
