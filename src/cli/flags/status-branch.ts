// Flags and setup of the commands that need only git: status, log, wait, and the release commands.

import { resolve } from "node:path";
import { systemClock } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { Problem } from "../../base/problem.ts";
import { withTempFolder } from "../../base/temp-folder.ts";
import { findLocalClone, type LocalClone } from "../../git/local-clone.ts";
import { openRepository, type RepositoryOptions } from "../../git/repository.ts";
import { isLocalPath } from "../../git/url.ts";
import { StatusBranch } from "../../journal/client/status-branch.ts";
import { defaultStatusBranch } from "../../journal/paths.ts";
import type { Flag, Terminal } from "../command.ts";
import { ACCESS_FLAGS, type GitFlagOptions, repositorySettings } from "./repository.ts";

export const STATUS_BRANCH_FLAGS: readonly Flag[] = [
  { flag: "--repo <url>", description: "the repository (default: the remote of the clone you are in)" },
  { flag: "--name <name>", description: "the name of the Belay instance", default: "default" },
  { flag: "--status-branch <branch>", description: "that instance's status branch (default: belay/<name>)" },
  ...ACCESS_FLAGS,
];

export interface StatusBranchOptions extends GitFlagOptions {
  repo?: string;
  name: string;
  statusBranch?: string;
}

const SILENT_LOG: Log = { debug() {}, info() {}, warn() {}, error() {} };

async function remoteUrlOf(repo: string | undefined, clone: LocalClone | undefined, cwd: string): Promise<string> {
  if (repo !== undefined) return repo && isLocalPath(repo) ? resolve(cwd, repo) : repo;
  if (clone) return clone.remoteUrl();
  throw new Problem(`${cwd} is not in a git clone`, {
    remedy: "Run this in a clone of the repository, or name it with --repo.",
    exitCode: 2,
  });
}

/**
 * Opens the status branch in a temporary clone, so that the user's clone gains no object, ref or lock. `localClone` is
 * the user's clone, if the command runs inside one.
 */
export async function withStatusBranch<T>(
  options: StatusBranchOptions,
  terminal: Terminal,
  use: (status: StatusBranch, localClone: LocalClone | undefined) => Promise<T>,
  commitOptions: Pick<RepositoryOptions, "identity" | "signing"> = {},
): Promise<T> {
  const { cwd, env, signal } = terminal;
  const { name: instance, statusBranch: branch = defaultStatusBranch(instance) } = options;
  const { credentials, timeoutMs } = repositorySettings(options, cwd);
  const clone = await findLocalClone(cwd, env).catch((error: unknown) =>
    options.repo ? undefined : Promise.reject(error),
  );
  const url = await remoteUrlOf(options.repo, clone, cwd);
  const config = await clone?.config();
  return withTempFolder("belay-", async (workDir) => {
    const ports = { clock: systemClock, log: SILENT_LOG };
    const repository = openRepository({
      url,
      workDir,
      credentials,
      timeoutMs,
      env,
      config,
      ...ports,
      ...commitOptions,
    });
    return use(new StatusBranch({ repository, url, instance, branch, signal }), clone);
  });
}
