import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { Problem } from "../base/problem.ts";
import { catBlobs } from "./cat-file.ts";
import { isObjectId } from "./commits.ts";
import type { Person, Tree } from "./port.ts";
import { gitEnvironment, runProgram, summarizeStderr } from "./process.ts";
import type { GitConfig } from "./settings.ts";
import { blobIdsOf, listTree } from "./tree-listing.ts";
import { isLocalPath } from "./url.ts";

/** The user's own clone, in which a command such as `belay plan` runs. Belay never writes to it. */
export interface LocalClone {
  /** The top of its work tree, or the repository itself when it has none. */
  root: string;
  /** The path from the root to the folder in which the clone was found. It is empty or ends in a slash. */
  prefix: string;
  /** The id of the commit that `rev` names. `rev` may be anything that `git rev-parse` accepts. */
  resolve(rev: string): Promise<string>;
  /** All files of that commit, by path from the root. */
  tree(rev: string): Promise<Tree>;
  /** The current branch's remote, else `origin`, else the only one, else the clone itself. */
  remoteUrl(): Promise<string>;
  /** The clone's git configuration for reaching remotes and for signing. CI systems put their token there. */
  config(): Promise<GitConfig>;
}

const INHERITED_CONFIG_KEYS = /^(https?|credential|url|ssh|gpg)\.|^(core\.(sshcommand|askpass)|user\.signingkey)$/;

/** Returns git's output, or undefined if the command fails. */
async function tryGit(cwd: string, env: NodeJS.ProcessEnv, ...args: string[]): Promise<string | undefined> {
  const { code, stdout } = await runProgram("git", args, { cwd, env: gitEnvironment(env) });
  return code === 0 ? stdout.replace(/\n$/, "") : undefined;
}

/** Undefined when the folder is not inside a clone. */
export async function findLocalClone(dir: string, env = process.env): Promise<LocalClone | undefined> {
  if (!existsSync(dir)) return undefined;
  const options = { cwd: dir, env: gitEnvironment(env) };
  const git = (...args: string[]): Promise<string | undefined> => tryGit(dir, env, ...args);
  const { code, stdout, stderr } = await runProgram(
    "git",
    ["rev-parse", "--absolute-git-dir", "--show-prefix"],
    options,
  );
  if (code !== 0) {
    if (/not a git repository/i.test(stderr)) return undefined;
    throw new Problem(`git cannot use ${dir}: ${summarizeStderr(stderr)}`, { exitCode: 2 });
  }
  const [gitDir = dir, prefix = ""] = stdout.split("\n");
  const root = (await git("rev-parse", "--show-toplevel")) ?? gitDir;

  const resolveRev = async (rev: string): Promise<string> => {
    const id = rev.startsWith("-") ? undefined : await git("rev-parse", "--quiet", "--verify", `${rev}^{commit}`);
    if (id && isObjectId(id)) return id;
    throw new Problem(`${JSON.stringify(rev)} names no commit in ${root}`, {
      remedy: "Check the name, and fetch it if the clone is shallow or behind.",
      exitCode: 2,
    });
  };

  return {
    root,
    prefix,
    resolve: resolveRev,
    async tree(rev) {
      const { files } = await listTree(await resolveRev(rev), options);
      return { files, read: async (paths, maxBytes) => catBlobs(blobIdsOf(files, paths), options, maxBytes) };
    },
    async remoteUrl() {
      const remotes = (await git("remote"))?.split("\n").filter(Boolean) ?? [];
      if (remotes.length === 0) return root;
      const branch = await git("symbolic-ref", "--quiet", "--short", "HEAD");
      const preferred = [branch && (await git("config", `branch.${branch}.remote`)), "origin"];
      const name =
        preferred.find((one) => one && remotes.includes(one)) ?? (remotes.length === 1 ? remotes[0] : undefined);
      const url = name && (await git("config", `remote.${name}.url`));
      if (url) return isLocalPath(url) ? resolve(root, url) : url;
      throw new Problem(`${root} has several remotes and no origin`, {
        remedy: "Name one's URL with --repo.",
        exitCode: 2,
      });
    },
    async config() {
      // Every scope is read, because a conditional include in the global configuration may apply only to this clone.
      const pairs = ((await git("config", "--list", "--null")) ?? "").split("\0").map((entry) => {
        const [key = "", ...value] = entry.split("\n");
        return [key, value.length > 0 ? value.join("\n") : "true"] as const;
      });
      const inherited = pairs.filter(([key]) => INHERITED_CONFIG_KEYS.test(key));
      // Git appends to these two keys instead of replacing them. An empty value resets them, which avoids duplicates.
      const lists = new Set(inherited.map(([key]) => key).filter((key) => /\.(extraheader|helper)$/.test(key)));
      return [...[...lists].map((key) => [key, ""] as const), ...inherited];
    },
  };
}

export async function openLocalClone(dir: string, env = process.env): Promise<LocalClone> {
  const clone = await findLocalClone(dir, env);
  if (clone) return clone;
  throw new Problem(`${dir} is not in a git clone`, { remedy: "Run this in a clone of the repository.", exitCode: 2 });
}

/** The author that `git commit` would record in this folder, and whether it would sign the commit. */
export async function readGitUser(dir: string, env: NodeJS.ProcessEnv): Promise<{ person: Person; signs: boolean }> {
  const ident = await tryGit(dir, env, "-c", "user.useConfigOnly=true", "var", "GIT_AUTHOR_IDENT");
  const [, name, email] = /^(.+) <(.*)>/.exec(ident ?? "") ?? [];
  if (name === undefined || email === undefined) {
    throw new Problem("git has no user name and email, which the release log needs to record who gave the command", {
      remedy: "Set user.name and user.email with git config.",
      exitCode: 2,
    });
  }
  return {
    person: { name, email },
    signs: (await tryGit(dir, env, "config", "--type=bool", "commit.gpgSign")) === "true",
  };
}
