import { resolve } from "node:path";
import { systemClock } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { DEFAULTS, resolveSettings } from "../../controller/settings.ts";
import { compareWithCommit } from "../../plan/against-commit.ts";
import { isEmptyPlan, planOf } from "../../plan/plan.ts";
import type { SourceComparison } from "../../plan/port.ts";
import { planMarkdown, planText } from "../../plan/print.ts";
import { hasErrors } from "../../source/findings.ts";
import type { Source } from "../../source/port.ts";
import type { CliCommand, Terminal } from "../command.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder, type SourceFolder } from "../flags/folder.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { printFindings, printJson } from "../output/print.ts";

interface Options extends FolderOptions {
  base?: string;
  name: string;
  namespace: string;
  kubeconfig?: string;
  context?: string;
  output: "text" | "json" | "markdown";
}

async function againstCommit(
  source: Source,
  rev: string,
  folder: SourceFolder,
  terminal: Terminal,
): Promise<SourceComparison> {
  const { readBaseCommit } = await import("../../plan/base-commit.ts");
  const base = await readBaseCommit(rev, folder, terminal);
  const error = base.findings.find(({ severity }) => severity === "error");
  if (error)
    printFindings(terminal.stderr, [{ severity: "warning", message: `${rev} has no objects: ${error.message}` }]);
  return compareWithCommit(source, base);
}

async function againstCluster(source: Source, options: Options, terminal: Terminal): Promise<SourceComparison> {
  const { instance, namespace } = resolveSettings({ instance: options.name, namespace: options.namespace });
  const { connectCluster } = await import("../../cluster/connect.ts");
  const { compareWithCluster } = await import("../../plan/against-cluster.ts");
  const warn = (...args: unknown[]): void =>
    printFindings(terminal.stderr, [{ severity: "warning", message: String(args.at(-1)) }]);
  const log: Log = { debug: () => undefined, info: () => undefined, warn, error: warn };
  const { cwd, env, signal } = terminal;
  const kubeconfig = options.kubeconfig && resolve(cwd, options.kubeconfig);
  const cluster = await connectCluster({ kubeconfig, context: options.context, env, log, clock: systemClock, signal });
  return compareWithCluster(source, { home: { cluster, namespace, instance }, log, signal });
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "--base <rev>", description: "compare with this commit instead of the cluster" },
    ...FOLDER_FLAGS,
    { flag: "--name <name>", description: "the instance whose records are read", default: DEFAULTS.instance },
    {
      flag: "--namespace <name>",
      description: "the namespace of that instance's records",
      default: DEFAULTS.namespace,
    },
    { flag: "--kubeconfig <file>", description: "the kubeconfig to use (default: the same as kubectl)" },
    { flag: "--context <name>", description: "the context of the kubeconfig to use" },
    { ...OUTPUT_FLAG, choices: ["text", "json", "markdown"] },
  ],

  async run([dir], options, terminal) {
    const folder = await openFolder(dir, options, terminal);
    const source = await folder.reader.read(folder.tree, terminal.signal);
    const findings = source.findings.filter(({ severity }) => severity !== "notice");
    printFindings(terminal.stderr, findings);
    if (hasErrors(findings)) {
      if (options.output === "json") printJson(terminal, { valid: false, findings });
      else terminal.stdout.write("Belay would reject this commit. belay validate lists the errors.\n");
      return 1;
    }
    const comparison = await (options.base === undefined
      ? againstCluster(source, options, terminal)
      : againstCommit(source, options.base, folder, terminal));
    const plan = await planOf(source, comparison);
    if (options.output === "json") printJson(terminal, { valid: true, ...plan, findings });
    else terminal.stdout.write(options.output === "markdown" ? planMarkdown(plan) : planText(plan));
    return isEmptyPlan(plan) ? 0 : 1;
  },
};
