// What the commands that work from git alone share.
import { resolve } from "node:path";
import { systemClock } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { Problem } from "../../base/problem.ts";
import { withTempFolder } from "../../base/temp-folder.ts";
import { matchesWorkload } from "../../base/workload-id.ts";
import { findLocalClone, type LocalClone } from "../../git/local-clone.ts";
import type { Repository } from "../../git/port.ts";
import { type RepositoryOptions as Opening, openRepository } from "../../git/repository.ts";
import { isLocalPath, redactUrl } from "../../git/url.ts";
import { defaultStatusBranch } from "../../journal/paths.ts";
import type { PublishedStatus } from "../../journal/port.ts";
import { StatusReader } from "../../journal/status-files.ts";
import type { WorkloadStatus } from "../../release/model/report.ts";
import type { Flag, Terminal } from "../command.ts";
import { ACCESS_FLAGS, type GitFlagOptions, repositorySettings } from "./repository.ts";

export const STATUS_BRANCH_FLAGS: readonly Flag[] = [
  { flag: "--repo <url>", description: "the repository (default: the remote of the clone you are in)" },
  { flag: "--name <name>", description: "the instance", default: "default" },
  { flag: "--status-branch <branch>", description: "its status branch (default: belay/<name>)" },
  ...ACCESS_FLAGS,
];

export interface StatusBranchOptions extends GitFlagOptions {
  repo?: string;
  name: string;
  statusBranch?: string;
}

export interface StatusBranch {
  repository: Repository;
  instance: string;
  branch: string;
  /** The clone that the command is run in, if any. */
  clone: LocalClone | undefined;
  /** Fetches. Undefined while the instance has written nothing. */
  poll(): Promise<(PublishedStatus & { tip: string }) | undefined>;
  /** As `poll`, with a Problem in place of undefined. */
  read(): Promise<PublishedStatus & { tip: string }>;
  /** The Problem of an instance that has written nothing. */
  absent(): Problem;
}

const QUIET: Log = { debug() {}, info() {}, warn() {}, error() {} };

async function locate(repo: string | undefined, clone: LocalClone | undefined, cwd: string): Promise<string> {
  if (repo !== undefined) return repo && isLocalPath(repo) ? resolve(cwd, repo) : repo;
  if (clone) return clone.remoteUrl();
  throw new Problem(`${cwd} is not in a git clone`, {
    remedy: "Run this in a clone of the repository, or name it with --repo.",
    exitCode: 2,
  });
}

/** Works in a clone of its own, which it removes, so the user's clone gains no object, ref or lock. */
export async function withStatusBranch<T>(
  options: StatusBranchOptions,
  terminal: Terminal,
  use: (status: StatusBranch) => Promise<T>,
  committing: Pick<Opening, "identity" | "signing"> = {},
): Promise<T> {
  const { cwd, env, signal } = terminal;
  const { name: instance, statusBranch: branch = defaultStatusBranch(instance) } = options;
  const { credentials, timeoutMs } = repositorySettings(options, cwd);
  const clone = await findLocalClone(cwd, env).catch((error: unknown) =>
    options.repo ? undefined : Promise.reject(error),
  );
  const url = await locate(options.repo, clone, cwd);
  const config = await clone?.config();
  return withTempFolder("belay-", async (workDir) => {
    const ports = { clock: systemClock, log: QUIET };
    const repository = openRepository({ url, workDir, credentials, timeoutMs, env, config, ...ports, ...committing });
    const reader = new StatusReader(instance);
    const absent = (): Problem =>
      new Problem(`the instance "${instance}" has written nothing to ${branch} in ${redactUrl(url)}`, {
        remedy: "Start belay run, or check --name and --status-branch.",
        exitCode: 2,
      });
    const poll: StatusBranch["poll"] = async () => {
      const tip = await repository.fetch(branch, signal);
      if (tip === undefined) return undefined;
      const published = await reader.published(await repository.tree(tip, signal));
      const { sync, workloads, warnings } = published;
      return sync || workloads.length + warnings.length > 0 ? { ...published, tip } : undefined;
    };
    const read: StatusBranch["read"] = async () => (await poll()) ?? Promise.reject(absent());
    return use({ repository, instance, branch, clone, poll, read, absent });
  });
}

export function findWorkload(workloads: readonly WorkloadStatus[], given: string): WorkloadStatus {
  const fitting = workloads.filter(({ workload }) => matchesWorkload(workload, given));
  const names = (list: readonly WorkloadStatus[]): string =>
    [...list.slice(0, 10).map(({ workload }) => workload), ...(list.length > 10 ? ["..."] : [])].join(", ");
  if (fitting.length > 1) {
    throw new Problem(`"${given}" fits several workloads`, { remedy: `Name one of ${names(fitting)}.`, exitCode: 2 });
  }
  if (fitting[0]) return fitting[0];
  throw new Problem(`no workload with a policy is named "${given}"`, {
    remedy: workloads.length > 0 ? `There are ${names(workloads)}.` : "Give it a RolloutPolicy.",
    exitCode: 2,
  });
}
