import type { Clone } from "./clone.ts";
import type { StoredCommit } from "./objects.ts";
import type { Remote } from "./remote.ts";

const TRACKING_REFS = "refs/remotes/origin/";
/** The first fetch of a branch takes one commit. Later ones take enough to reach the tip before, as a rule. */
const UPDATE_DEPTH = 32;
/** How far back history is fetched, step by step, in search of a commit. */
const DEEPEN_STEPS = [256, 2048, 16_384];
/** What git takes to mean all of it. */
const UNLIMITED_DEPTH = 2 ** 31 - 1;
/** How far a straight line of commits is followed without git. */
const MAX_LINEAR_COMMITS = 16;
/** A commit may seem older than its ancestor by this much, through a wrong clock. */
const MAX_CLOCK_SKEW_MS = 86_400_000;

/** One name for each branch, so that `a` and `a/b` cannot collide when one replaces the other. */
export const trackingRef = (branch: string): string =>
  TRACKING_REFS +
  Buffer.from(branch)
    .toString("hex")
    .replace(/(.{200})(?=.)/g, "$1-/");
const refspec = (branch: string): string => `+refs/heads/${branch}:${trackingRef(branch)}`;

/** Keeps as little of the remote's history in the clone as each question needs. */
export class ShallowHistory {
  readonly #clone: Clone;
  readonly #remote: Remote;
  /** The branches that were seen to exist. */
  readonly #branches = new Set<string>();

  constructor(clone: Clone, remote: Remote) {
    this.#clone = clone;
    this.#remote = remote;
  }

  /** Brings a branch whose tip was just seen to be `tip`, and gives the tip that came. */
  async fetchBranch(branch: string, tip: string, signal?: AbortSignal): Promise<string> {
    const known = await this.#clone.tipOf(trackingRef(branch));
    this.#branches.add(branch);
    if (known === tip) return tip;
    const failure = await this.#fetch([refspec(branch)], known ? UPDATE_DEPTH : 1, signal);
    const fetched = failure === undefined ? await this.#clone.tipOf(trackingRef(branch)) : undefined;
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

  /** The commit, fetched if need be. Undefined when the remote does not have it either. */
  async find(revision: string, signal?: AbortSignal): Promise<StoredCommit | undefined> {
    if (!/^[0-9a-f]{40}$/.test(revision)) return undefined;
    const here = async (): Promise<StoredCommit | undefined> => {
      // `resolve` would take a tag's id for its commit.
      if (!this.#clone.isLoose(revision) && (await this.#clone.resolve(revision)) !== revision) return undefined;
      const [commit] = await this.#clone.readCommits([revision]);
      return commit?.tree ? commit : undefined;
    };
    let commit = await here();
    if (!commit && (await this.#fetch([revision], 1, signal)) === undefined) commit = await here();
    for (const depth of DEEPEN_STEPS) {
      if (commit) break;
      await this.#deepenBranches(depth, signal);
      commit = await here();
      if ((await this.#shallowRoots("--all", signal)).length === 0) break;
    }
    return commit;
  }

  /** The commits from `tip` down to just above `ancestor`, if they are a short line with no merge, as after most pushes. */
  linearRange(tip: StoredCommit, ancestor: string): StoredCommit[] | undefined {
    const commits: StoredCommit[] = [];
    let commit: StoredCommit | undefined = tip;
    while (commit?.parents.length === 1 && commits.push(commit) <= MAX_LINEAR_COMMITS) {
      const parent = commit.parents[0] as string;
      if (parent === ancestor) return commits;
      commit = /^[0-9a-f]{40}$/.test(parent) ? this.#clone.looseCommit(parent) : undefined;
    }
    return undefined;
  }

  async list(
    tip: string,
    until: string | undefined,
    limit: number | undefined,
    signal?: AbortSignal,
  ): Promise<StoredCommit[]> {
    const stop = until && (await this.find(until, signal)) ? [`^${until}`] : [];
    const args = ["rev-list", "--topo-order", ...(limit === undefined ? [] : [`--max-count=${limit}`]), tip, ...stop];
    const depths = [...DEEPEN_STEPS, UNLIMITED_DEPTH];
    for (;;) {
      const revisions = (await this.#clone.git(args, signal)).split("\n").filter(Boolean);
      const commits = await this.#clone.readCommits(revisions);
      const boundary = await this.#clone.shallowCommits();
      const cut = (commits.length === limit ? commits.slice(0, -1) : commits).some(
        ({ revision, parents }) => boundary.has(revision) && parents.length > 0,
      );
      // A merged branch can lead to the first commit past a point where the history of `until` is cut.
      const overrun = until !== undefined && stop.length > 0 && commits.some(({ parents }) => parents.length === 0);
      const depth = depths.shift();
      if (depth === undefined || !(cut || (overrun && (await this.#shallowRoots(until, signal)).length > 0)))
        return commits;
      await this.#deepen(until && stop.length > 0 ? [tip, until] : [tip], depth, signal);
    }
  }

  async contains(tip: string, ancestor: StoredCommit, signal?: AbortSignal): Promise<boolean> {
    if (await this.#clone.isReachable(tip, ancestor.revision)) return true;
    for (const depth of DEEPEN_STEPS) {
      if (await this.#clone.isReachable(ancestor.revision, tip)) break;
      const cuts = await this.#shallowRoots(tip, signal);
      // The first step is always taken, so that a wrong date on a recent commit hides nothing.
      if (!cuts.some(({ timeMs }) => depth === DEEPEN_STEPS[0] || timeMs >= ancestor.timeMs - MAX_CLOCK_SKEW_MS)) break;
      await this.#deepen([tip], depth, signal);
      if (await this.#clone.isReachable(tip, ancestor.revision)) return true;
    }
    return false;
  }

  /** The commits at which the history of `tip` is cut short. */
  async #shallowRoots(tip: string, signal?: AbortSignal): Promise<StoredCommit[]> {
    const roots = (await this.#clone.git(["rev-list", "--max-parents=0", tip], signal)).split("\n").filter(Boolean);
    return (await this.#clone.readCommits(roots)).filter(({ parents }) => parents.length > 0);
  }

  /** Not every server gives out a commit by its id. */
  async #deepen(tips: string[], depth: number, signal?: AbortSignal): Promise<void> {
    if ((await this.#fetch(tips, depth, signal)) !== undefined) await this.#deepenBranches(depth, signal);
  }

  /** Throws when the remote cannot be reached, which must not pass for "no". */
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
