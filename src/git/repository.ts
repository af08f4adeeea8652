import { devNull } from "node:os";
import { resolve } from "node:path";
import type { Clock } from "../base/clock.ts";
import { digest } from "../base/digest.ts";
import { toMs } from "../base/duration.ts";
import type { Log } from "../base/log.ts";
import { Problem } from "../base/problem.ts";
import { Clone } from "./clone.ts";
import { CloneGc } from "./gc.ts";
import { ShallowHistory } from "./history.ts";
import { type StoredCommit, sanitizePerson } from "./objects.ts";
import type { Commit, Person, PushResult, Repository, Tree } from "./port.ts";
import { gitEnvironment } from "./process.ts";
import { Remote } from "./remote.ts";
import {
  DEFAULT_GIT_TIMEOUT,
  DEFAULT_IDENTITY,
  type GitConfig,
  type GitCredentials,
  type SigningConfig,
} from "./settings.ts";
import { signCommit, verifySigner } from "./signing.ts";
import { blobIdsOf, TreeStore } from "./trees.ts";
import { isLocalPath, parseGitUrl, validateBranchName } from "./url.ts";

export interface RepositoryOptions {
  url: string;
  /** The clone is kept in a folder below it. No two processes may share one. */
  workDir: string;
  clock: Clock;
  log: Log;
  credentials?: GitCredentials;
  signing?: SigningConfig;
  identity?: Person;
  /** For each command that uses the network. */
  timeoutMs?: number;
  /** What git runs in. By default this process's environment. */
  env?: NodeJS.ProcessEnv;
  config?: GitConfig;
}

const CLONE_CONFIG: GitConfig = [
  ["core.hooksPath", devNull],
  // Upkeep does the packing.
  ["gc.auto", "0"],
  ["fetch.writeCommitGraph", "false"],
  // Ends a transport that has outlived its git on a connection gone silent.
  ["http.lowSpeedLimit", "1"],
  ["http.lowSpeedTime", "300"],
];

/** Does no I/O until it is used. */
export function openRepository(options: RepositoryOptions): Repository {
  return new CachedRepository(options);
}

class CachedRepository implements Repository {
  readonly #options: RepositoryOptions;
  readonly #clone: Clone;
  readonly #remote: Remote;
  readonly #history: ShallowHistory;
  readonly #trees = new TreeStore();
  /** Tips that are known to be in the clone, so that a poll that finds nothing new starts one process. */
  readonly #tips = new Map<string, string>();
  readonly #gc: CloneGc;

  constructor(options: RepositoryOptions) {
    const { url, workDir, clock, log, credentials = {}, env = process.env, config = [] } = options;
    const address = parseGitUrl(url);
    if (isLocalPath(url)) address.url = resolve(url);
    const dir = resolve(workDir, `${digest(address.url)}.git`);
    const timeoutMs = options.timeoutMs ?? toMs(DEFAULT_GIT_TIMEOUT);
    this.#options = options;
    this.#clone = new Clone(dir, gitEnvironment(env, [...config, ...CLONE_CONFIG]), log);
    this.#remote = new Remote({ address, credentials, env: this.#clone.env, timeoutMs, clock });
    this.#history = new ShallowHistory(this.#clone, this.#remote);
    this.#gc = new CloneGc(this.#clone, clock);
  }

  defaultBranch(signal?: AbortSignal): Promise<string> {
    return this.#remote.defaultBranch(signal);
  }

  async fetch(branch: string, signal?: AbortSignal): Promise<string | undefined> {
    validateBranchName(branch);
    const tip = await this.#remote.tip(branch, signal);
    if (tip === undefined) {
      this.#history.forgetBranch(branch);
      return undefined;
    }
    if (tip.length !== 40) {
      throw new Problem(`${this.#remote.url} names its objects by SHA-256`, {
        remedy: "Use a SHA-1 repository.",
        exitCode: 2,
      });
    }
    if (!this.#gc.isTracked(branch)) this.#tips.delete(branch);
    this.#gc.recordUse(branch);
    if (this.#tips.get(branch) === tip) return tip;
    const fetched = await this.#clone.use(async () => {
      await this.#gc.collect({ hurried: true, signal });
      return this.#history.fetchBranch(branch, tip, signal);
    }, signal);
    this.#tips.set(branch, fetched);
    this.#gc.recordFetch();
    return fetched;
  }

  async tree(revision: string, signal?: AbortSignal): Promise<Tree> {
    const files = await this.#withCommit(revision, ({ tree }) => this.#trees.files(tree, this.#clone), signal);
    return {
      files,
      read: async (paths, mostBytes) => {
        const ids = blobIdsOf(files, paths);
        const read = (): ReturnType<Tree["read"]> => this.#clone.readBlobs(ids, mostBytes);
        return read().catch(() => this.#withCommit(revision, read));
      },
    };
  }

  async history(
    tip: string,
    options: { until?: string; limit?: number; signal?: AbortSignal } = {},
  ): Promise<Commit[]> {
    const { until, limit, signal } = options;
    if (tip === until || limit === 0) return [];
    const list = async (commit: StoredCommit): Promise<StoredCommit[]> => {
      if (limit === 1 && !until) return [commit];
      const line = until ? this.#history.linearRange(commit, until) : undefined;
      return line?.slice(0, limit) ?? this.#history.list(tip, until, limit, signal);
    };
    return (await this.#withCommit(tip, list, signal)).map(
      ({ tree: _tree, signature: _signature, ...commit }) => commit,
    );
  }

  async contains(tip: string, revision: string, signal?: AbortSignal): Promise<boolean> {
    if (tip === revision) return true;
    const search = async (commit: StoredCommit): Promise<boolean> => {
      if (this.#history.linearRange(commit, revision)) return true;
      const ancestor = await this.#history.find(revision, signal);
      return ancestor !== undefined && this.#history.contains(tip, ancestor, signal);
    };
    return this.#withCommit(tip, search, signal);
  }

  signerOf(revision: string): Promise<string | undefined> {
    return this.#withCommit(revision, (commit) => verifySigner(commit, this.#options.signing ?? {}, this.#clone.env));
  }

  commit({ parent, files, message, author }: Parameters<Repository["commit"]>[0]): Promise<string> {
    const { identity = DEFAULT_IDENTITY, signing = {}, clock } = this.#options;
    const write = async (base?: StoredCommit): Promise<string> => {
      const commit = {
        tree: await this.#trees.change(base?.tree, files, this.#clone),
        parent,
        author: sanitizePerson(author ?? identity),
        committer: sanitizePerson(identity),
        timeMs: clock.now(),
        message: message.replaceAll("\0", "").replace(/\n?$/, "\n"),
      };
      const signed = signing.keyFile || signing.useGitConfig;
      const revision = await (signed ? signCommit(commit, signing, this.#clone.env) : this.#clone.writeCommit(commit));
      this.#gc.recordCommit(revision, parent);
      return revision;
    };
    return parent ? this.#withCommit(parent, write) : this.#clone.use(write);
  }

  async push(revision: string, branch: string, signal?: AbortSignal): Promise<PushResult> {
    validateBranchName(branch);
    const result = await this.#clone.use(() => this.#push(revision, branch, signal), signal);
    if (result.outcome === "pushed") this.#tips.set(branch, revision);
    // One that was refused may still be offered to another branch.
    if (result.outcome === "moved") this.#gc.releaseCommit(revision);
    return result;
  }

  /** Hosts word a lost race in many ways, so only the branch's tip tells one from a refusal. */
  async #push(revision: string, branch: string, signal?: AbortSignal): Promise<PushResult> {
    let reason = "";
    // A first failure may be a dropped connection, or the lock of a rival push that has not landed yet.
    for (let attempt = 0; attempt < 2; attempt++) {
      // The commit went with a clone that was made anew, and the caller's remedy is the same as for a race.
      if (!(await this.#clone.has(revision))) return { outcome: "moved" };
      const failure = await this.#remote.push(revision, branch, signal);
      const tip = failure === undefined ? revision : await this.#remote.tip(branch, signal);
      if (tip === revision) {
        await this.#history.recordPush(branch, revision);
        this.#gc.recordUse(branch);
        this.#gc.releaseCommit(revision);
        await this.#gc.collect({ signal });
        return { outcome: "pushed" };
      }
      if (tip && !((await this.#clone.resolve(tip)) && (await this.#clone.isReachable(revision, tip))))
        return { outcome: "moved" };
      reason = failure ?? reason;
    }
    // Damage to the clone fails a push too, and must not be blamed on the remote.
    await this.#clone.git(["fsck", "--no-full", "--no-dangling", "--no-progress", revision], signal);
    return { outcome: "refused", reason };
  }

  /** Runs `work` once the commit is in the clone. */
  #withCommit<T>(revision: string, work: (commit: StoredCommit) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#clone.use(async () => {
      const commit = await this.#history.find(revision, signal);
      if (commit) return work(commit);
      throw new Problem(`commit ${revision} is not in ${this.#remote.url}`, {
        remedy: "Check that it has been pushed.",
      });
    }, signal);
  }
}
