import type { Clock } from "../base/clock.ts";
import type { Clone } from "./clone.ts";
import { trackingRef } from "./history.ts";

/** Commits made or tips fetched between two packings. Until then each takes about 30 KiB of disk, and after it under 1. */
const REPACK_AFTER_COMMITS = 12;
/** Commits kept of each branch. Anything older is fetched again if it is asked for. */
const KEPT_COMMITS = 128;
/** A trim rewrites every object, so a clone larger than this is trimmed only in place of every tenth packing. */
const SMALL_CLONE_BYTES = 2 * 2 ** 20;
const MAX_REPACKS_BETWEEN_TRIMS = 10;
const MIN_TRIM_INTERVAL_MS = 10_000;
/** A branch that is not asked about for this long, such as that of a revert, is let go. */
const BRANCH_TTL_MS = 3_600_000;
/** A commit that has waited this long for its push has been given up. */
const UNPUSHED_TTL_MS = 600_000;
const UNPUSHED_REFS = "refs/drafts/";

function expire(sinceMs: Map<string, number>, beforeMs: number): void {
  for (const [name, atMs] of sinceMs) if (atMs < beforeMs) sinceMs.delete(name);
}

/** Keeps the clone's size in proportion to its branches' files, however long the process runs. */
export class CloneGc {
  readonly #clone: Clone;
  readonly #clock: Clock;
  /** When each was last fetched or pushed. */
  readonly #branches = new Map<string, number>();
  /** The newest of each run of commits that is not pushed yet, and when it was made. */
  readonly #unpushed = new Map<string, number>();
  #unpacked = 0;
  #packings = 0;
  #trimmedMs = Number.NEGATIVE_INFINITY;

  constructor(clone: Clone, clock: Clock) {
    this.#clone = clone;
    this.#clock = clock;
  }

  /** False once a trim may have let the branch go. */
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

  /** The commit has been pushed, or has lost its race. */
  releaseCommit(revision: string): void {
    this.#unpushed.delete(revision);
  }

  /** To be called within `Clone.use`. `hurried` leaves it to a later call unless it is long overdue. */
  async collect({ hurried = false, signal }: { hurried?: boolean; signal?: AbortSignal }): Promise<void> {
    if (this.#unpacked < (hurried ? 2 * REPACK_AFTER_COMMITS : REPACK_AFTER_COMMITS)) return;
    this.#unpacked = 0;
    const isCheap =
      this.#clock.now() - this.#trimmedMs >= MIN_TRIM_INTERVAL_MS && this.#clone.packedBytes() < SMALL_CLONE_BYTES;
    const isDue = ++this.#packings >= MAX_REPACKS_BETWEEN_TRIMS || isCheap;
    if (isDue && (await this.#clone.ifSoleUser(() => this.#trim(signal)))) return;
    await this.#clone.withLock(() => this.#clone.git(["repack", "-d", "-n", "-q"], signal));
  }

  /** Cuts each branch's history short, and then drops all that nothing leads to. */
  async #trim(signal: AbortSignal | undefined): Promise<void> {
    const nowMs = this.#clock.now();
    this.#packings = 0;
    this.#trimmedMs = nowMs;
    expire(this.#branches, nowMs - BRANCH_TTL_MS);
    expire(this.#unpushed, nowMs - UNPUSHED_TTL_MS);
    const { branches, drafts } = await this.#pruneRefs(signal);
    const listings = branches.map((ref) => ["--topo-order", `--max-count=${KEPT_COMMITS}`, ref]);
    // No server takes a commit whose parent is missing, so what is not pushed is never cut.
    if (drafts.length > 0) listings.push([...drafts, "--not", ...branches]);
    const parents = new Map<string, string[]>();
    for (const listing of listings) {
      const lines = await this.#clone.git(["rev-list", "--parents", ...listing], signal);
      for (const [commit = "", ...below] of lines.split("\n").map((line) => line.split(" ")))
        parents.set(commit, below);
    }
    const cuts = [...parents].filter(([, below]) => below.some((parent) => !parents.has(parent)));
    await this.#clone.addShallowCommits(cuts.map(([commit]) => commit));
    await this.#clone.git(["repack", "-a", "-d", "-n", "-q", "--no-write-bitmap-index"], signal);
    await this.#clone.git(["prune"], signal);
  }

  /** Leaves a ref for each branch in use and each draft, and no other. */
  async #pruneRefs(signal: AbortSignal | undefined): Promise<{ branches: string[]; drafts: string[] }> {
    const refs = (await this.#clone.git(["for-each-ref", "--format=%(refname)"], signal)).split("\n").filter(Boolean);
    const branches = [...this.#branches.keys()].map(trackingRef).filter((ref) => refs.includes(ref));
    const drafts: string[] = [];
    // One may have gone with a clone that was made anew.
    for (const revision of this.#unpushed.keys()) if (await this.#clone.has(revision)) drafts.push(revision);
    const wanted = new Set([...branches, ...drafts.map((revision) => UNPUSHED_REFS + revision)]);
    const orders = [
      ...refs.filter((ref) => !wanted.has(ref)).map((ref) => `delete ${ref}\n`),
      ...drafts.map((revision) => `update ${UNPUSHED_REFS}${revision} ${revision}\n`),
    ];
    if (orders.length > 0) await this.#clone.git(["update-ref", "--stdin"], signal, orders.join(""));
    return { branches, drafts };
  }
}
