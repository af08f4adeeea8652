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

/** Flags that identify an instance and connect to its cluster and repository. `run` and `uninstall` share them. */
export const INSTANCE_FLAGS: readonly Flag[] = [
  { flag: "--branch <name>", description: "the branch to follow (default: the remote's default)" },
  {
    flag: "--path <dir>",
    description: "the folder of the repository that holds the manifests",
    default: DEFAULTS.path,
  },
  { flag: "--name <name>", description: "this instance's name", default: DEFAULTS.instance },
  {
    flag: "--namespace <name>",
    description: "the namespace where Belay keeps its own records",
    default: DEFAULTS.namespace,
  },
  { flag: "--namespaces <list>", description: "manage only these namespaces, separated by commas" },
  {
    flag: "--status-branch <name>",
    description: "the branch for status files and the release log (default: belay/<name>)",
  },
  {
    flag: "--work-dir <dir>",
    description: "where to keep the clone; processes cannot share it (default: a temporary folder)",
  },
  {
    flag: "--kubeconfig <file>",
    description: "the kubeconfig to use (default: the same as kubectl, or the pod's service account)",
  },
  { flag: "--context <name>", description: "the context of the kubeconfig to use" },
  {
    flag: "--lease-duration <duration>",
    description: "how long after its last renewal the leader's Lease expires",
    default: "15s",
  },
  {
    flag: "--lease-renew <duration>",
    description: "how often the leader renews the Lease (default: 2s, or a fifth of --lease-duration if less)",
  },
  {
    flag: "--lease-retry <duration>",
    description: "how often a standby checks the Lease (default: half of --lease-renew)",
  },
  {
    flag: "--log-level <level>",
    description: "the lowest level that is logged",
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
  overrides: Partial<ControllerSettings> = {},
): ControllerSettings {
  const { branch, path, name, namespace, statusBranch, skipMarker } = options;
  for (const given of [branch, statusBranch]) if (given !== undefined) validateBranchName(given);
  const durationMs = toMs(options.leaseDuration);
  const renewMs = options.leaseRenew ? toMs(options.leaseRenew) : Math.min(DEFAULTS.lease.renewMs, durationMs / 5);
  return resolveSettings({
    ...overrides,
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

/** Opens the repository for `work`. Without --work-dir, the clone is temporary and is removed when `work` ends. */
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
