import { validatePrometheusUrl } from "../../analysis/validation.ts";
import { systemClock } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import { secretReader } from "../../cluster/secrets.ts";
import { anyPodOf } from "../../plan/policy-check/stable-pods.ts";
import type { MetricProviderSpec } from "../../policy/schema/analysis.ts";
import type { Policy } from "../../policy/schema/rollout.ts";
import type { HistorySource } from "../../simulate/history/recording.ts";
import type { NamedSpec, Source } from "../../source/port.ts";
import type { Flag, Terminal } from "../command.ts";
import { printFindings } from "../output/print.ts";
import { CLUSTER_FLAGS, type ClusterOptions, connectIfConfigured } from "./cluster.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder } from "./folder.ts";

/** Flags of `belay simulate` that name a workload's past. */
export const HISTORY_FLAGS: readonly Flag[] = [
  { flag: "--history <duration>", description: "rehearse on this much of the workload's own past, such as 7d" },
  { flag: "--prometheus <url>", description: "with --history: the Prometheus server, if the policy names no provider" },
  {
    flag: "--workload <name>",
    description: "with --history: namespace/name or namespace/Kind/name (default: the policy's only target)",
  },
  { flag: "--pods <regex>", description: "with --history: the pods' names, if they do not follow from the workload's" },
  { flag: "--dir <folder>", description: "with --history: the repository that declares the provider", default: "." },
  ...[...FOLDER_FLAGS, ...CLUSTER_FLAGS].map((flag) => ({
    ...flag,
    description: `with --history: ${flag.description}`,
  })),
];

export interface HistoryOptions extends FolderOptions, ClusterOptions {
  dir: string;
  history?: string;
  prometheus?: string;
  workload?: string;
  pods?: string;
}

interface WorkloadName {
  namespace: string;
  kind?: string;
  name: string;
}

const WORKLOAD = /^(?:(?<namespace>[a-z0-9-]+)\/(?:(?<kind>[A-Za-z]+)\/)?)?(?<name>[a-z0-9.-]+)$/;

/** What the flag leaves out is taken from the policy's target, if exactly one fits. */
function workloadOf({ targets }: Policy, given: string | undefined): WorkloadName {
  const remedy = "Give --workload namespace/name.";
  const parts: Partial<WorkloadName> | undefined = given === undefined ? {} : WORKLOAD.exec(given)?.groups;
  if (!parts) throw new Problem(`--workload is ${JSON.stringify(given)}`, { remedy, exitCode: 2 });
  const fitting = targets.filter((target) =>
    (["name", "namespace"] as const).every(
      (field) => !parts[field] || !target[field] || target[field] === parts[field],
    ),
  );
  const only = fitting.length === 1 ? fitting[0] : undefined;
  const { namespace = only?.namespace, kind = only?.kind, name = only?.name } = parts;
  if (namespace && name) return { namespace, kind, name };
  throw new Problem("the policy's targets do not name one workload and its namespace", { remedy, exitCode: 2 });
}

type Providers = Source["providers"];

/** Reading the repository can render charts and download sources, so the policy's own file is tried first. */
async function findProvider(
  name: string,
  inFile: Providers,
  options: HistoryOptions,
  terminal: Terminal,
): Promise<NamedSpec<MetricProviderSpec>> {
  const own = inFile.get(name);
  if (own) return own;
  const { tree, reader } = await openFolder(options.dir, options, terminal);
  const { providers, findings } = await reader.read(tree, terminal.signal);
  const found = providers.get(name);
  if (found) return found;
  const errors = findings.filter(({ severity }) => severity === "error");
  printFindings(terminal.stderr, errors);
  throw new Problem(`the MetricProvider "${name}" is neither in the policy's file nor in the repository`, {
    remedy: "Check --dir and --path.",
    exitCode: 2,
  });
}

/** The past is read from one backend: that of the first metric that names a provider, or else `--prometheus`. */
async function backendOf(
  { analysis }: Policy,
  inFile: Providers,
  options: HistoryOptions,
  terminal: Terminal,
): Promise<Pick<HistorySource, "backend" | "provider">> {
  const provider = analysis.metrics.find((metric) => metric.provider)?.provider;
  if (provider !== undefined) {
    const document = await findProvider(provider, inFile, options, terminal);
    const cluster =
      document.spec.secretRef && (await connectIfConfigured(options, terminal, "the provider's Secret is not read"));
    const readSecret = cluster && secretReader(cluster, options.namespace);
    return { provider, backend: { clock: systemClock, providers: () => document, readSecret } };
  }
  const { prometheus: defaultProvider } = options;
  if (defaultProvider === undefined) {
    const remedy = "Add it, or name a MetricProvider in the policy's metrics.";
    throw new Problem("--history needs --prometheus", { remedy, exitCode: 2 });
  }
  const urlError = validatePrometheusUrl(defaultProvider);
  if (urlError) throw new Problem(`--prometheus ${urlError}`, { exitCode: 2 });
  return { backend: { clock: systemClock, providers: () => undefined, defaultProvider } };
}

/** `inFile` holds the providers that the policy's file declares. */
export async function historySourceOf(
  policy: Policy,
  inFile: Providers,
  options: HistoryOptions,
  terminal: Terminal,
): Promise<HistorySource & { workload: string }> {
  const backend = await backendOf(policy, inFile, options, terminal);
  const { namespace, kind, name } = workloadOf(policy, options.workload);
  const pods = options.pods ?? anyPodOf(name, kind);
  return { ...backend, workload: `${namespace}/${name}`, analysis: policy.analysis, namespace, pods };
}
