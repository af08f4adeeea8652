import { existsSync, readdirSync, statSync } from "node:fs";
import { mkdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Log } from "../base/log.ts";
import { describeError, Problem } from "../base/problem.ts";
import { ObjectStore } from "./object-store.ts";
import { runGit, runProgram } from "./process.ts";

/**
 * A bare, shallow repository on disk. It is only a cache, so it is deleted and created again when anything is wrong
 * with it.
 */
export class Clone {
  readonly env: NodeJS.ProcessEnv;
  readonly objects: ObjectStore;
  readonly #dir: string;
  readonly #log: Log;
  #initialized: Promise<void> | undefined;
  #lock: Promise<unknown> = Promise.resolve();
  #users = 0;
  /** Set while objects are being deleted. New users wait for it. */
  #exclusiveWork: Promise<unknown> | undefined;

  constructor(dir: string, env: NodeJS.ProcessEnv, log: Log) {
    this.#dir = dir;
    this.env = { ...env, GIT_DIR: dir };
    this.objects = new ObjectStore(dir, this.env);
    this.#log = log;
  }

  /** Runs `work`. If it fails with anything but a Problem or an abort, wipes the clone and runs `work` once more. */
  async use<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    while (this.#exclusiveWork) await this.#exclusiveWork;
    this.#users++;
    try {
      return await this.#runWithRecovery(work, signal);
    } finally {
      this.#users--;
    }
  }

  /**
   * Runs work that deletes objects, unless the clone has another user. Call it inside `use`. Returns whether it ran.
   */
  async ifSoleUser(work: () => Promise<void>): Promise<boolean> {
    if (this.#users > 1) return false;
    const working = this.withLock(work).finally(() => {
      this.#exclusiveWork = undefined;
    });
    this.#exclusiveWork = working.catch(() => {});
    await working;
    return true;
  }

  async #runWithRecovery<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    this.#initialized ??= this.#initialize({ wipe: false });
    const initialized = this.#initialized;
    try {
      await initialized;
      return await work();
    } catch (error) {
      if (error instanceof Problem || signal?.aborted) throw error;
      if (this.#initialized === initialized) {
        this.#log.warn(
          { cause: describeError(error) },
          "the local clone is unusable, so it is deleted and fetched again",
        );
        this.#initialized = this.#initialize({ wipe: true });
      }
      this.#initialized ??= this.#initialize({ wipe: false });
      await this.#initialized;
      return work();
    }
  }

  /**
   * Runs one piece of work at a time. A fetch fails, instead of waiting, when another holds the shallow file's lock.
   */
  withLock<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#lock.then(work);
    this.#lock = result.catch(() => {});
    return result;
  }

  #initialize({ wipe }: { wipe: boolean }): Promise<void> {
    return this.withLock(async () => {
      try {
        if (wipe) await rm(this.#dir, { recursive: true, force: true, maxRetries: 3 });
        await mkdir(this.#dir, { recursive: true, mode: 0o700 });
      } catch (cause) {
        this.#initialized = undefined;
        const { code } = cause as NodeJS.ErrnoException;
        const remedy = "Name a writable folder with --work-dir.";
        throw new Problem(`cannot keep a clone in ${this.#dir} (${code})`, { remedy, exitCode: 2, cause });
      }
      if (!existsSync(join(this.#dir, "HEAD"))) await this.git(["init", "--quiet", "--bare", "--template="]);
    });
  }

  git(args: readonly string[], signal?: AbortSignal, input?: string): Promise<string> {
    return runGit(args, { env: this.env, signal, input });
  }

  /** Runs a git command for which exit code 1 means "no", and returns undefined in that case. */
  async #query(args: readonly string[]): Promise<string | undefined> {
    const { code, stdout, stderr } = await runProgram("git", args, { env: this.env });
    if (code > 1 || (code === 1 && stderr)) throw new Error(`git ${args[0]} failed: ${stderr.trim()}`);
    return code === 0 ? stdout.trim() : undefined;
  }

  /** The id of the commit that a ref or id names, or undefined if the clone does not have it. */
  resolve(name: string): Promise<string | undefined> {
    return this.#query(["rev-parse", "--quiet", "--verify", `${name}^{commit}`]);
  }

  /** Searches only the history that has been fetched. Both commits must be in the clone. */
  async isReachable(tip: string, ancestor: string): Promise<boolean> {
    return tip === ancestor || (await this.#query(["merge-base", "--is-ancestor", ancestor, tip])) !== undefined;
  }

  /** The commits whose parents have not been fetched. */
  async shallowCommits(): Promise<Set<string>> {
    const text = await readFile(join(this.#dir, "shallow"), "latin1").catch(() => "");
    return new Set(text.split("\n").filter(Boolean));
  }

  /** Makes git treat these commits as having no parents. The file is replaced as git does it, through a lock file. */
  async addShallowCommits(commits: readonly string[]): Promise<void> {
    if (commits.length === 0) return;
    const file = join(this.#dir, "shallow");
    const all = new Set([...(await this.shallowCommits()), ...commits]);
    await writeFile(`${file}.lock`, `${[...all].sort().join("\n")}\n`, { flag: "wx" });
    await rename(`${file}.lock`, file);
  }

  packedBytes(): number {
    const folder = join(this.#dir, "objects", "pack");
    const sizeOf = (name: string): number => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0;
    return readdirSync(folder).reduce((sum, name) => sum + sizeOf(name), 0);
  }

  async has(id: string): Promise<boolean> {
    return (
      this.objects.isLoose(id) ||
      (await this.#query(["rev-parse", "--quiet", "--verify", `${id}^{object}`])) !== undefined
    );
  }
}
