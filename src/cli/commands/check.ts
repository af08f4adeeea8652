import { createAnalyzer } from "../../analysis/analyzer.ts";
import { validatePrometheusUrl } from "../../analysis/validation.ts";
import { systemClock as clock } from "../../base/clock.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { Problem } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { matchesWorkload, shortName, workloadId } from "../../base/workload-id.ts";
import { secretReader } from "../../cluster/secrets.ts";
import {
  type CheckedWorkload,
  checkPolicy,
  checksMetrics,
  notAssessed,
  type PolicyCheck,
  workloadsWithPolicy,
} from "../../plan/policy-check/check-policy.ts";
import { readStablePods, stablePodsByName } from "../../plan/policy-check/stable-pods.ts";
import { hasErrors } from "../../source/findings.ts";
import type { Source } from "../../source/port.ts";
import type { CliCommand } from "../command.ts";
import { CLUSTER_FLAGS, type ClusterOptions, connectIfConfigured } from "../flags/cluster.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder } from "../flags/folder.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { formatPolicyCheck } from "../output/policy-check.ts";
import { printFindings, printJson } from "../output/print.ts";

interface Options extends FolderOptions, ClusterOptions {
  dir: string;
  prometheus?: string;
  output: "text" | "json";
}

/** Few enough that checking a fleet does not load the metrics backend. */
const CONCURRENT_WORKLOADS = 2;

function selectWorkloads(source: Source, given: string | undefined): CheckedWorkload[] {
  const all = workloadsWithPolicy(source);
  if (all.length === 0) {
    throw new Problem("no workload has a policy", {
      remedy: "Check --dir and --path, or run belay init.",
      exitCode: 2,
    });
  }
  const chosen = all.filter(({ workload }) => given === undefined || matchesWorkload(workloadId(workload), given));
  if (chosen.length > 0) return chosen;
  const names = all.map(({ workload }) =>
    given?.includes("/") ? shortName(workloadId(workload)) : workload.metadata.name,
  );
  const remedy = didYouMean(given ?? "", names, "Leave the name out to check every workload.");
  throw new Problem(`no workload with a policy is named ${given}`, { remedy, exitCode: 2 });
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "--prometheus <url>", description: "the Prometheus server for metrics that name no provider" },
    { flag: "--dir <folder>", description: "the root of the repository", default: "." },
    ...FOLDER_FLAGS,
    ...CLUSTER_FLAGS,
    OUTPUT_FLAG,
  ],

  async run([given], options, terminal) {
    const { signal } = terminal;
    const defaultProvider = options.prometheus;
    const urlError = defaultProvider === undefined ? undefined : validatePrometheusUrl(defaultProvider);
    if (urlError) throw new Problem(`--prometheus ${urlError}`, { exitCode: 2 });
    const { tree, reader } = await openFolder(options.dir, options, terminal);
    const source = await reader.read(tree, signal);
    if (hasErrors(source.findings)) {
      printFindings(
        terminal.stderr,
        source.findings.filter(({ severity }) => severity === "error"),
      );
      return 1;
    }
    const workloads = selectWorkloads(source, given);
    const cluster = await connectIfConfigured(options, terminal, "stable's pods are recognised by their names");
    const readSecret = cluster && secretReader(cluster, options.namespace);
    const providers = (name: string): ReturnType<Source["providers"]["get"]> => source.providers.get(name);
    const analyzer = createAnalyzer({ clock, cluster, readSecret, defaultProvider, providers });

    const check = async (each: CheckedWorkload): Promise<PolicyCheck> => {
      if (!checksMetrics(each.policy)) return notAssessed(each, "warning", "it checks no metric, only pod health");
      const pods = cluster ? await readStablePods(cluster, each.workload, signal) : stablePodsByName(each.workload);
      if (!pods) return notAssessed(each, "warning", "the workload has no ready pod, so its metrics were not run");
      return checkPolicy(each, { source, pods, analyzer }, signal);
    };
    const checks = await mapConcurrently(workloads, check, CONCURRENT_WORKLOADS);
    const ok = checks.every(({ verdict }) => verdict !== "problem");
    if (options.output === "json") printJson(terminal, { ok, workloads: checks });
    else terminal.stdout.write(checks.map(formatPolicyCheck).join("\n"));
    return ok ? 0 : 1;
  },
};
