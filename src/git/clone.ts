import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { mkdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { deflateSync, inflateSync } from "node:zlib";
import type { Log } from "../base/log.ts";
import { describeError, Problem } from "../base/problem.ts";
import { type Content, type NewCommit, parseCommit, readObjects, type StoredCommit } from "./objects.ts";
import { runGit, runProgram } from "./process.ts";
import type { ObjectStore } from "./trees.ts";

/** Up to this many loose objects are quicker to read here than by starting git. */
const FEW = 8;
const SMALL_BYTES = 2 ** 20;

const idOf = (wrapped: Buffer): string => createHash("sha1").update(wrapped).digest("hex");

/** A bare, shallow repository on disk. It is a cache: when anything is wrong with it, it is made anew. */
export class Clone implements ObjectStore {
  readonly env: NodeJS.ProcessEnv;
  readonly #dir: string;
  readonly #log: Log;
  #made: Promise<void> | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  #users = 0;
  /** Set while objects may vanish. */
  #closed: Promise<unknown> | undefined;

  constructor(dir: string, env: NodeJS.ProcessEnv, log: Log) {
    this.#dir = dir;
    this.env = { ...env, GIT_DIR: dir };
    this.#log = log;
  }

  /** Runs `work`, and if it fails for anything but a Problem or the signal, once more in an empty clone. */
  async use<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    while (this.#closed) await this.#closed;
    this.#users++;
    try {
      return await this.#attempt(work, signal);
    } finally {
      this.#users--;
    }
  }

  /** Within `use`: runs work that removes objects, unless another `use` is under way. New ones wait for it. */
  async ifSoleUser(work: () => Promise<void>): Promise<boolean> {
    if (this.#users > 1) return false;
    const working = this.withLock(work).finally(() => {
      this.#closed = undefined;
    });
    this.#closed = working.catch(() => {});
    await working;
    return true;
  }

  async #attempt<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    this.#made ??= this.#make(false);
    const made = this.#made;
    try {
      await made;
      return await work();
    } catch (error) {
      if (error instanceof Problem || signal?.aborted) throw error;
      if (this.#made === made) {
        this.#log.warn({ cause: describeError(error) }, "the clone is unusable, so it is made anew");
        this.#made = this.#make(true);
      }
      this.#made ??= this.#make(false);
      await this.#made;
      return work();
    }
  }

  /** Fetches rewrite the list of shallow commits under a lock that they do not wait for, so they take turns. */
  withLock<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }

  #make(anew: boolean): Promise<void> {
    return this.withLock(async () => {
      try {
        if (anew) await rm(this.#dir, { recursive: true, force: true, maxRetries: 3 });
        await mkdir(this.#dir, { recursive: true, mode: 0o700 });
      } catch (cause) {
        this.#made = undefined;
        const { code } = cause as NodeJS.ErrnoException;
        const remedy = "Name a writable folder with --work-dir.";
        throw new Problem(`cannot keep a clone in ${this.#dir} (${code})`, { remedy, exitCode: 2, cause });
      }
      if (!fs.existsSync(join(this.#dir, "HEAD"))) await this.git(["init", "--quiet", "--bare", "--template="]);
    });
  }

  git(args: readonly string[], signal?: AbortSignal, input?: string): Promise<string> {
    return runGit(args, { env: this.env, signal, input });
  }

  /** For a command that answers with exit code 0 or 1. */
  async #asks(args: readonly string[]): Promise<string | undefined> {
    const { code, stdout, stderr } = await runProgram("git", args, { env: this.env });
    if (code > 1 || (code === 1 && stderr)) throw new Error(`git ${args[0]} failed: ${stderr.trim()}`);
    return code === 0 ? stdout.trim() : undefined;
  }

  /** The commit that a ref or id names, if it is here. */
  resolve(name: string): Promise<string | undefined> {
    return this.#asks(["rev-parse", "--quiet", "--verify", `${name}^{commit}`]);
  }

  /** The commit of a ref. One that was just written is a file of its own, and so needs no git. */
  async tipOf(ref: string): Promise<string | undefined> {
    const text = await readFile(join(this.#dir, ref), "latin1").catch(() => "");
    return /^([0-9a-f]{40})\n$/.exec(text)?.[1] ?? this.resolve(ref);
  }

  /** As far as the history that is here can tell. Both commits must be here. */
  async isReachable(tip: string, ancestor: string): Promise<boolean> {
    return tip === ancestor || (await this.#asks(["merge-base", "--is-ancestor", ancestor, tip])) !== undefined;
  }

  /** The commits whose parents have not been fetched. */
  async shallowCommits(): Promise<Set<string>> {
    const text = await readFile(join(this.#dir, "shallow"), "latin1").catch(() => "");
    return new Set(text.split("\n").filter(Boolean));
  }

  /** Has git take these commits for the first. The list is replaced as git does it, under its lock. */
  async addShallowCommits(commits: readonly string[]): Promise<void> {
    if (commits.length === 0) return;
    const file = join(this.#dir, "shallow");
    const all = new Set([...(await this.shallowCommits()), ...commits]);
    await writeFile(`${file}.lock`, `${[...all].sort().join("\n")}\n`, { flag: "wx" });
    await rename(`${file}.lock`, file);
  }

  packedBytes(): number {
    const folder = join(this.#dir, "objects", "pack");
    const sizeOf = (name: string): number => fs.statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0;
    return fs.readdirSync(folder).reduce((sum, name) => sum + sizeOf(name), 0);
  }

  /** For a commit that this process has made. */
  async has(revision: string): Promise<boolean> {
    return this.isLoose(revision) || (await this.resolve(revision)) !== undefined;
  }

  isLoose(id: string): boolean {
    return fs.existsSync(this.#fileOf(id));
  }

  #fileOf(id: string): string {
    return join(this.#dir, "objects", id.slice(0, 2), id.slice(2));
  }

  async read(ids: readonly string[]): Promise<Buffer[]> {
    return (await this.readBlobs(ids)) as Buffer[];
  }

  /** Starting git blocks this process for longer than reading a few small files does. Packs are left to git. */
  async readBlobs(ids: readonly string[], mostBytes = Infinity): Promise<Content[]> {
    const loose = ids.length <= FEW ? ids.map((id) => this.#readLoose(id)) : [undefined];
    const isWhole = loose.every((bytes) => bytes !== undefined && bytes.length <= mostBytes);
    return isWhole ? (loose as Buffer[]) : readObjects(ids, { env: this.env }, mostBytes);
  }

  /** Undefined for an object that is packed, large or damaged, all of which git can tell more about. */
  #readLoose(id: string): Buffer | undefined {
    try {
      const file = this.#fileOf(id);
      if ((fs.statSync(file, { throwIfNoEntry: false })?.size ?? Infinity) > SMALL_BYTES) return undefined;
      const wrapped = inflateSync(fs.readFileSync(file), { maxOutputLength: SMALL_BYTES });
      return idOf(wrapped) === id ? wrapped.subarray(wrapped.indexOf(0) + 1) : undefined;
    } catch {
      return undefined;
    }
  }

  /** The commit, if it can be had without starting git. */
  looseCommit(revision: string): StoredCommit | undefined {
    const bytes = this.#readLoose(revision);
    return bytes && parseCommit(revision, bytes);
  }

  async readCommits(revisions: readonly string[]): Promise<StoredCommit[]> {
    return (await this.read(revisions)).map((bytes, index) => parseCommit(revisions[index] as string, bytes));
  }

  /** The library would compress through web streams, which takes three times the CPU. */
  async write(type: "blob" | "tree" | "commit", content: Buffer): Promise<string> {
    const { writeObject } = await import("isomorphic-git");
    const wrapped = Buffer.concat([Buffer.from(`${type} ${content.length}\0`), content]);
    const oid = idOf(wrapped);
    return writeObject({ fs, gitdir: this.#dir, oid, object: deflateSync(wrapped, { level: 1 }), format: "deflated" });
  }

  writeCommit({ tree, parent, author, committer, timeMs, message }: NewCommit): Promise<string> {
    const time = `${Math.floor(timeMs / 1000)} +0000`;
    const headers = [
      `tree ${tree}`,
      ...(parent ? [`parent ${parent}`] : []),
      `author ${author.name} <${author.email}> ${time}`,
      `committer ${committer.name} <${committer.email}> ${time}`,
    ];
    return this.write("commit", Buffer.from(`${headers.join("\n")}\n\n${message}`));
  }
}
