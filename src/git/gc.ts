import type { Clock } from "../base/clock.ts";
import type { Clone } from "./clone.ts";
import { trackingRef } from "./history.ts";

/** The clone is repacked after this many commits or fetches. Each takes about 30 KiB loose, and under 1 KiB packed. */
const REPACK_AFTER_COMMITS = 12;
/** A trim keeps this many commits of each branch. Older commits are fetched again when they are needed. */
const KEPT_COMMITS = 128;
/** A trim rewrites every object, so a clone larger than this is trimmed only once in MAX_REPACKS_BETWEEN_TRIMS. */
const SMALL_CLONE_BYTES = 2 * 2 ** 20;
const MAX_REPACKS_BETWEEN_TRIMS = 10;
const MIN_TRIM_INTERVAL_MS = 10_000;
/** A branch that is not used for this long, such as a revert's branch, is removed from the clone. */
const BRANCH_TTL_MS = 3_600_000;
/** A commit that has not been pushed after this long counts as abandoned. */
const UNPUSHED_TTL_MS = 600_000;
const UNPUSHED_REFS = "refs/unpushed/";

function deleteOlderThan(timesMs: Map<string, number>, cutoffMs: number): void {
  for (const [name, atMs] of timesMs) if (atMs < cutoffMs) timesMs.delete(name);
}

/** Repacks the clone and trims its history, so that it does not grow however long the process runs. */
export class CloneGc {
  readonly #clone: Clone;
  readonly #clock: Clock;
  /** When each branch was last fetched or pushed. */
  readonly #branches = new Map<string, number>();
  /** The tip of each chain of commits that has not been pushed yet, and when that tip was made. */
  readonly #unpushed = new Map<string, number>();
  #unpacked = 0;
  #repacks = 0;
  #trimmedAtMs = Number.NEGATIVE_INFINITY;

  constructor(clone: Clone, clock: Clock) {
    this.#clone = clone;
    this.#clock = clock;
  }

  /** False if a trim may have removed the branch from the clone. */
  isTracked(branch: string): boolean {
    return this.#branches.has(branch);
  }

  recordUse(branch: string): void {
    this.#branches.set(branch, this.#clock.now());
  }

  recordFetch(): void {
    this.#unpacked++;
  }

  recordCommit(revision: string, parent: string | undefined): void {
    this.#unpacked++;
    if (parent) this.#unpushed.delete(parent);
    this.#unpushed.set(revision, this.#clock.now());
  }

  /** Stops protecting a commit from trims, once it has been pushed or has lost a race. */
  releaseCommit(revision: string): void {
    this.#unpushed.delete(revision);
  }

  /** Repacks or trims if that is due. Call it inside `Clone.use`. Callers that must be fast set `onlyIfOverdue`. */
  async collect({ onlyIfOverdue = false, signal }: { onlyIfOverdue?: boolean; signal?: AbortSignal }): Promise<void> {
    if (this.#unpacked < (onlyIfOverdue ? 2 * REPACK_AFTER_COMMITS : REPACK_AFTER_COMMITS)) return;
    this.#unpacked = 0;
    const isCheap =
      this.#clock.now() - this.#trimmedAtMs >= MIN_TRIM_INTERVAL_MS && this.#clone.packedBytes() < SMALL_CLONE_BYTES;
    const isDue = ++this.#repacks >= MAX_REPACKS_BETWEEN_TRIMS || isCheap;
    if (isDue && (await this.#clone.ifSoleUser(() => this.#trim(signal)))) return;
    await this.#clone.withLock(() => this.#clone.git(["repack", "-d", "-n", "-q"], signal));
  }

  /** Shortens each branch's history, and then deletes every unreachable object. */
  async #trim(signal: AbortSignal | undefined): Promise<void> {
    const nowMs = this.#clock.now();
    this.#repacks = 0;
    this.#trimmedAtMs = nowMs;
    deleteOlderThan(this.#branches, nowMs - BRANCH_TTL_MS);
    deleteOlderThan(this.#unpushed, nowMs - UNPUSHED_TTL_MS);
    const { branches, unpushed } = await this.#pruneRefs(signal);
    const ranges = branches.map((ref) => ["--topo-order", `--max-count=${KEPT_COMMITS}`, ref]);
    // A server rejects a commit whose parent it lacks, so a chain of unpushed commits is kept whole.
    if (unpushed.length > 0) ranges.push([...unpushed, "--not", ...branches]);
    const parents = new Map<string, string[]>();
    for (const range of ranges) {
      const lines = await this.#clone.git(["rev-list", "--parents", ...range], signal);
      for (const [commit = "", ...parentIds] of lines.split("\n").map((line) => line.split(" ")))
        parents.set(commit, parentIds);
    }
    const shallow = [...parents].filter(([, parentIds]) => parentIds.some((parent) => !parents.has(parent)));
    await this.#clone.addShallowCommits(shallow.map(([commit]) => commit));
    await this.#clone.git(["repack", "-a", "-d", "-n", "-q", "--no-write-bitmap-index"], signal);
    await this.#clone.git(["prune"], signal);
  }

  /** Leaves one ref for each branch in use and each unpushed chain, and deletes all other refs. */
  async #pruneRefs(signal: AbortSignal | undefined): Promise<{ branches: string[]; unpushed: string[] }> {
    const refs = (await this.#clone.git(["for-each-ref", "--format=%(refname)"], signal)).split("\n").filter(Boolean);
    const branches = [...this.#branches.keys()].map(trackingRef).filter((ref) => refs.includes(ref));
    const unpushed: string[] = [];
    // An unpushed commit is lost if the clone was wiped.
    for (const revision of this.#unpushed.keys()) if (await this.#clone.has(revision)) unpushed.push(revision);
    const wanted = new Set([...branches, ...unpushed.map((revision) => UNPUSHED_REFS + revision)]);
    const updates = [
      ...refs.filter((ref) => !wanted.has(ref)).map((ref) => `delete ${ref}\n`),
      ...unpushed.map((revision) => `update ${UNPUSHED_REFS}${revision} ${revision}\n`),
    ];
    if (updates.length > 0) await this.#clone.git(["update-ref", "--stdin"], signal, updates.join(""));
    return { branches, unpushed };
  }
}
