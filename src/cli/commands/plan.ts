import { resolve } from "node:path";
import { systemClock } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { formatFinding, Problem } from "../../base/problem.ts";
import { DEFAULTS, resolveSettings } from "../../controller/settings.ts";
import type { Tree } from "../../git/port.ts";
import { compareWithCommit } from "../../plan/against-commit.ts";
import { isEmptyPlan, planOf } from "../../plan/plan.ts";
import type { SourceComparison } from "../../plan/port.ts";
import { planMarkdown, planText } from "../../plan/print.ts";
import { hasErrors } from "../../source/findings.ts";
import type { Source } from "../../source/port.ts";
import { type CliCommand, OUTPUT_FLAG, printJson, type Terminal } from "../command.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder, printFindings, type SourceFolder } from "../flags/folder.ts";

interface Options extends FolderOptions {
  base?: string;
  name: string;
  namespace: string;
  kubeconfig?: string;
  context?: string;
  output: "text" | "json" | "markdown";
}

/** The commit's files as the folder would show them, which may lie below the clone's root. */
function below(tree: Tree, prefix: string): Tree {
  const inside = [...tree.files].filter(([path]) => path.startsWith(prefix));
  return {
    files: new Map(inside.map(([path, file]) => [path.slice(prefix.length), file])),
    read: (paths, mostBytes) =>
      tree.read(
        paths.map((path) => prefix + path),
        mostBytes,
      ),
  };
}

async function againstCommit(
  source: Source,
  rev: string,
  folder: SourceFolder,
  terminal: Terminal,
): Promise<SourceComparison> {
  const { openLocalClone } = await import("../../git/local-clone.ts");
  const clone = await openLocalClone(folder.root, terminal.env);
  const base = await folder.reader.fork().read(below(await clone.tree(rev), clone.prefix), terminal.signal);
  const error = base.findings.find(({ severity }) => severity === "error");
  if (error && base.objects.size > 0) {
    throw new Problem(`${rev} would itself be refused (${formatFinding({ ...error, remedy: undefined })})`, {
      remedy: "Give --base the last commit that was synced.",
      exitCode: 2,
    });
  }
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
    { flag: "--base <rev>", description: "compare with this commit, and use no cluster" },
    ...FOLDER_FLAGS,
    { flag: "--name <name>", description: "the instance that would sync", default: DEFAULTS.instance },
    { flag: "--namespace <name>", description: "where it keeps its records", default: DEFAULTS.namespace },
    { flag: "--kubeconfig <file>", description: "how to reach the cluster (default: as kubectl)" },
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
      else terminal.stdout.write("This would be refused whole: belay validate lists the errors.\n");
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
