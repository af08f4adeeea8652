import { hostname } from "node:os";
import { resolve } from "node:path";
import { pino } from "pino";
import { systemClock } from "../../base/clock.ts";
import { toMs } from "../../base/duration.ts";
import type { Log } from "../../base/log.ts";
import { withTempFolder } from "../../base/temp-folder.ts";
import { connectCluster } from "../../cluster/connect.ts";
import type { Cluster } from "../../cluster/port.ts";
import { processIdentity } from "../../controller/leader/identity.ts";
import type { ControllerSettings } from "../../controller/port.ts";
import { DEFAULTS, resolveSettings } from "../../controller/settings.ts";
import type { Repository } from "../../git/port.ts";
import type { GitCredentials } from "../../git/settings.ts";
import { isLocalPath, validateBranchName } from "../../git/url.ts";
import type { Flag, Terminal } from "../command.ts";
import { type GitFlagOptions, REPOSITORY_FLAGS, repositorySettings, SKIP_MARKER_FLAG } from "./repository.ts";

/** What names an instance and reaches its cluster and repository, for `run` and `uninstall`. */
export const INSTANCE_FLAGS: readonly Flag[] = [
  { flag: "--branch <name>", description: "the branch to follow (default: the remote's default)" },
  { flag: "--path <dir>", description: "the folder of the repository to read", default: DEFAULTS.path },
  { flag: "--name <name>", description: "this instance's name", default: DEFAULTS.instance },
  { flag: "--namespace <name>", description: "where Belay keeps its own records", default: DEFAULTS.namespace },
  { flag: "--namespaces <list>", description: "the only namespaces to manage, with commas between them" },
  { flag: "--status-branch <name>", description: "where the release log goes (default: belay/<name>)" },
  { flag: "--work-dir <dir>", description: "where to keep the clone, one for each process (default: a temporary one)" },
  { flag: "--kubeconfig <file>", description: "how to reach the cluster (default: as kubectl, or the pod's account)" },
  { flag: "--context <name>", description: "the context of the kubeconfig to use" },
  { flag: "--lease-duration <duration>", description: "how long a silent leader is waited for", default: "15s" },
  { flag: "--lease-renew <duration>", description: "how often the leader renews (default: 2s, or less to fit)" },
  { flag: "--lease-retry <duration>", description: "how often a standby looks (default: half of --lease-renew)" },
  {
    flag: "--log-level <level>",
    description: "the least that is logged",
    default: "info",
    choices: ["debug", "info", "warn", "error", "silent"],
  },
  ...REPOSITORY_FLAGS,
  SKIP_MARKER_FLAG,
];

export interface InstanceOptions extends GitFlagOptions {
  branch?: string;
  path: string;
  name: string;
  namespace: string;
  namespaces?: string;
  statusBranch?: string;
  workDir?: string;
  kubeconfig?: string;
  context?: string;
  leaseDuration: string;
  leaseRenew?: string;
  leaseRetry?: string;
  logLevel: string;
  skipMarker?: string;
}

export function createLog(options: InstanceOptions, stream: NodeJS.WritableStream): Log {
  const formatters = { level: (level: string): object => ({ level }) };
  return pino({ level: options.logLevel, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters }, stream);
}

export function instanceSettings(
  options: InstanceOptions,
  terminal: Terminal,
  more: Partial<ControllerSettings> = {},
): ControllerSettings {
  const { branch, path, name, namespace, statusBranch, skipMarker } = options;
  for (const given of [branch, statusBranch]) if (given !== undefined) validateBranchName(given);
  const durationMs = toMs(options.leaseDuration);
  const renewMs = options.leaseRenew ? toMs(options.leaseRenew) : Math.min(DEFAULTS.lease.renewMs, durationMs / 5);
  return resolveSettings({
    ...more,
    branch,
    path,
    instance: name,
    namespace,
    statusBranch,
    skipMarker,
    namespaces: options.namespaces?.split(",").map((one) => one.trim()),
    requireSigned: repositorySettings(options, terminal.cwd).requireSigned,
    identity: processIdentity(hostname()),
    lease: { durationMs, renewMs, retryMs: options.leaseRetry ? toMs(options.leaseRetry) : renewMs / 2 },
  });
}

export function connect(options: InstanceOptions, { cwd, env, signal }: Terminal, log: Log): Promise<Cluster> {
  const kubeconfig = options.kubeconfig && resolve(cwd, options.kubeconfig);
  return connectCluster({ kubeconfig, context: options.context, env, log, clock: systemClock, signal });
}

/** A clone in a temporary folder is removed when the work ends. */
export async function withRepository<T>(
  options: InstanceOptions & { repo: string } & Pick<GitCredentials, "issueToken">,
  { cwd }: Terminal,
  log: Log,
  work: (repository: Repository) => Promise<T>,
): Promise<T> {
  const { openRepository } = await import("../../git/repository.ts");
  const url = isLocalPath(options.repo) && options.repo !== "" ? resolve(cwd, options.repo) : options.repo;
  const settings = repositorySettings(options, cwd);
  const credentials = { ...settings.credentials, issueToken: options.issueToken };
  const within = (workDir: string): Promise<T> =>
    work(openRepository({ ...settings, credentials, url, workDir, clock: systemClock, log }));
  return options.workDir ? within(resolve(cwd, options.workDir)) : withTempFolder("belay-", within);
}
