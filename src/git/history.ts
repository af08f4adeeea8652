import type { Clone } from "./clone.ts";
import { isObjectId, type StoredCommit } from "./commits.ts";
import type { HistoryOptions } from "./port.ts";
import type { Remote } from "./remote.ts";

const TRACKING_REFS = "refs/remotes/origin/";
/** The first fetch of a branch has depth 1. Later fetches have this depth, which usually reaches the previous tip. */
const UPDATE_DEPTH = 32;
/** The depths to which history is fetched, one after the other, in search of a commit. */
const DEEPEN_STEPS = [256, 2048, 16_384];
/** The depth that git takes to mean the whole history. */
const UNLIMITED_DEPTH = 2 ** 31 - 1;
/** Up to this many commits are walked with isomorphic-git, which saves starting a git process. */
const MAX_RECENT_COMMITS = 16;
/** A wrong clock may make a commit seem older than its ancestor by this much. */
const MAX_CLOCK_SKEW_MS = 86_400_000;

/**
 * The clone's ref for a branch. The name is in hex, so that `a` and `a/b` cannot collide when one replaces the other.
 */
export const trackingRef = (branch: string): string =>
  TRACKING_REFS +
  Buffer.from(branch)
    .toString("hex")
    .replace(/(.{200})(?=.)/g, "$1-/");
const refspec = (branch: string): string => `+refs/heads/${branch}:${trackingRef(branch)}`;

/** Answers questions about history, and fetches only as much of it into the shallow clone as each question needs. */
export class ShallowHistory {
  readonly #clone: Clone;
  readonly #remote: Remote;
  /** The branches that are known to exist on the remote. */
  readonly #branches = new Set<string>();

  constructor(clone: Clone, remote: Remote) {
    this.#clone = clone;
    this.#remote = remote;
  }

  /** Fetches a branch whose tip on the remote was `tip` a moment ago. Returns the fetched tip, which may be newer. */
  async fetchBranch(branch: string, tip: string, signal?: AbortSignal): Promise<string> {
    const known = await this.#clone.objects.resolveRef(trackingRef(branch));
    this.#branches.add(branch);
    if (known === tip) return tip;
    const failure = await this.#fetch([refspec(branch)], known ? UPDATE_DEPTH : 1, signal);
    const fetched = failure === undefined ? await this.#clone.objects.resolveRef(trackingRef(branch)) : undefined;
    if (!fetched) throw new Error(`cannot fetch ${branch} from ${this.#remote.url}: ${failure}`);
    return fetched;
  }

  forgetBranch(branch: string): void {
    this.#branches.delete(branch);
  }

  async recordPush(branch: string, revision: string): Promise<void> {
    await this.#clone.withLock(() => this.#clone.git(["update-ref", trackingRef(branch), revision]));
    this.#branches.add(branch);
  }

  /** Returns the commit, and fetches it if necessary. Undefined when the remote does not have it either. */
  async find(revision: string, signal?: AbortSignal): Promise<StoredCommit | undefined> {
    if (!isObjectId(revision)) return undefined;
    let commit = await this.#findLocally(revision);
    if (!commit && (await this.#fetch([revision], 1, signal)) === undefined) commit = await this.#findLocally(revision);
    for (const depth of DEEPEN_STEPS) {
      if (commit) break;
      await this.#deepenBranches(depth, signal);
      commit = await this.#findLocally(revision);
      if ((await this.#shallowRoots("--all", signal)).length === 0) break;
    }
    return commit;
  }

  async #findLocally(revision: string): Promise<StoredCommit | undefined> {
    const { objects } = this.#clone;
    const loose = await objects.tryReadCommit(revision);
    if (loose || !(await this.#clone.has(revision))) return loose;
    // For the id of a tag, git returns the tagged commit.
    return (await objects.readCommits([revision])).find((commit) => commit.revision === revision);
  }

  /** The commits after `ancestor` up to `tip`, newest first, if they are few, loose and free of merges, as is usual. */
  async #linearRange(tip: StoredCommit, ancestor: string): Promise<StoredCommit[] | undefined> {
    const commits: StoredCommit[] = [];
    let commit: StoredCommit | undefined = tip;
    while (commit?.parents.length === 1 && commits.push(commit) <= MAX_RECENT_COMMITS) {
      const parent = commit.parents[0] as string;
      if (parent === ancestor) return commits;
      commit = await this.#clone.objects.tryReadCommit(parent);
    }
    return undefined;
  }

  /** The commits from `tip` backwards, newest first, without `until` and its ancestors. */
  async list(tip: StoredCommit, { until, limit, signal }: HistoryOptions): Promise<StoredCommit[]> {
    if (limit === 1 && !until) return [tip];
    const range = until ? await this.#linearRange(tip, until) : undefined;
    return range?.slice(0, limit) ?? this.#listWithGit(tip.revision, { until, limit, signal });
  }

  /** isomorphic-git's `log` cannot leave out a commit's ancestors, and sorts by date instead of by ancestry. */
  async #listWithGit(tip: string, { until, limit, signal }: HistoryOptions): Promise<StoredCommit[]> {
    const excluded = until && (await this.find(until, signal)) ? [`^${until}`] : [];
    const args = [
      "rev-list",
      "--topo-order",
      ...(limit === undefined ? [] : [`--max-count=${limit}`]),
      tip,
      ...excluded,
    ];
    const depths = [...DEEPEN_STEPS, UNLIMITED_DEPTH];
    for (;;) {
      const revisions = (await this.#clone.git(args, signal)).split("\n").filter(Boolean);
      const commits = await this.#clone.objects.readCommits(revisions);
      const shallow = await this.#clone.shallowCommits();
      const isTruncated = (commits.length === limit ? commits.slice(0, -1) : commits).some(
        ({ revision, parents }) => shallow.has(revision) && parents.length > 0,
      );
      // Through a merged branch the list can reach the root commit, if the history of `until` is too shallow to stop
      // it.
      const reachesRoot =
        until !== undefined && excluded.length > 0 && commits.some(({ parents }) => parents.length === 0);
      const depth = depths.shift();
      if (
        depth === undefined ||
        !(isTruncated || (reachesRoot && (await this.#shallowRoots(until, signal)).length > 0))
      )
        return commits;
      await this.#deepen(until && excluded.length > 0 ? [tip, until] : [tip], depth, signal);
    }
  }

  /** Whether `revision` is an ancestor of `tip`, which must be in the clone. */
  async contains(tip: string, revision: string, signal?: AbortSignal): Promise<boolean> {
    if (await this.#clone.objects.isRecentAncestor(tip, revision, MAX_RECENT_COMMITS)) return true;
    const ancestor = await this.find(revision, signal);
    if (!ancestor) return false;
    if (await this.#clone.isReachable(tip, ancestor.revision)) return true;
    for (const depth of DEEPEN_STEPS) {
      if (await this.#clone.isReachable(ancestor.revision, tip)) break;
      const roots = await this.#shallowRoots(tip, signal);
      // Stop once the fetched history is older than the ancestor. The first step always runs, in case a date is wrong.
      if (!roots.some(({ timeMs }) => depth === DEEPEN_STEPS[0] || timeMs >= ancestor.timeMs - MAX_CLOCK_SKEW_MS))
        break;
      await this.#deepen([tip], depth, signal);
      if (await this.#clone.isReachable(tip, ancestor.revision)) return true;
    }
    return false;
  }

  /** The ancestors of `tip` whose parents have not been fetched. */
  async #shallowRoots(tip: string, signal?: AbortSignal): Promise<StoredCommit[]> {
    const roots = (await this.#clone.git(["rev-list", "--max-parents=0", tip], signal)).split("\n").filter(Boolean);
    return (await this.#clone.objects.readCommits(roots)).filter(({ parents }) => parents.length > 0);
  }

  /** Falls back on deepening the branches, because not every server allows fetching a commit by its id. */
  async #deepen(tips: string[], depth: number, signal?: AbortSignal): Promise<void> {
    if ((await this.#fetch(tips, depth, signal)) !== undefined) await this.#deepenBranches(depth, signal);
  }

  /** Throws when the remote cannot be reached, so that an outage is never taken for a missing commit. */
  async #deepenBranches(depth: number, signal?: AbortSignal): Promise<void> {
    if (this.#branches.size === 0) this.#branches.add(await this.#remote.defaultBranch(signal));
    for (const branch of this.#branches) {
      const failure = await this.#fetch([refspec(branch)], depth, signal);
      if (failure !== undefined && (await this.#remote.tip(branch, signal))) {
        throw new Error(`cannot fetch more of ${branch} from ${this.#remote.url}: ${failure}`);
      }
    }
  }

  #fetch(refspecs: string[], depth: number, signal?: AbortSignal): Promise<string | undefined> {
    return this.#clone.withLock(() => this.#remote.fetch(refspecs, depth, signal));
  }
}
