import { resolve } from "node:path";
import { systemClock as clock } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { describeError, Problem } from "../../base/problem.ts";
import type { Cluster } from "../../cluster/port.ts";
import { DEFAULTS } from "../../controller/settings.ts";
import type { Flag, Terminal } from "../command.ts";
import { printFindings } from "../output/print.ts";

/** Flags of the commands that query a policy's metric providers, whose Secrets are in the cluster. */
export const CLUSTER_FLAGS: readonly Flag[] = [
  {
    flag: "--namespace <name>",
    description: "Belay's namespace, for a provider's Secret that names no other",
    default: DEFAULTS.namespace,
  },
  { flag: "--kubeconfig <file>", description: "the kubeconfig to use (default: the same as kubectl)" },
  { flag: "--context <name>", description: "the context of the kubeconfig to use" },
];

export interface ClusterOptions {
  namespace: string;
  kubeconfig?: string;
  context?: string;
}

/** If there is no kubeconfig and no flag names one, warns of the `consequence` and returns undefined. */
export async function connectIfConfigured(
  options: ClusterOptions,
  terminal: Terminal,
  consequence: string,
): Promise<Cluster | undefined> {
  const { connectCluster } = await import("../../cluster/connect.ts");
  const { cwd, env, signal, stderr } = terminal;
  const warn = (...args: unknown[]): void =>
    printFindings(stderr, [{ severity: "warning", message: String(args.at(-1)) }]);
  const log: Log = { debug: () => undefined, info: () => undefined, warn, error: warn };
  const kubeconfig = options.kubeconfig && resolve(cwd, options.kubeconfig);
  try {
    return await connectCluster({ kubeconfig, context: options.context, env, log, clock, signal });
  } catch (error) {
    if (kubeconfig || options.context || !(error instanceof Problem)) throw error;
    warn(`${consequence}, because there is no cluster to ask: ${describeError(error)}`);
    return undefined;
  }
}
