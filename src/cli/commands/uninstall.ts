import { createAnalyzer } from "../../analysis/analyzer.ts";
import { systemClock as clock } from "../../base/clock.ts";
import { toMs } from "../../base/duration.ts";
import { hasEnded } from "../../controller/leader/identity.ts";
import type { ControllerSettings } from "../../controller/port.ts";
import { type UninstallPorts, type UninstallResult, uninstall } from "../../controller/uninstall.ts";
import type { Repository } from "../../git/port.ts";
import type { CliCommand } from "../command.ts";
import {
  connect,
  createLog,
  INSTANCE_FLAGS,
  type InstanceOptions,
  instanceSettings,
  withRepository,
} from "../flags/instance.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { printJson } from "../output/print.ts";

interface Options extends InstanceOptions {
  repo?: string;
  timeout: string;
  output: "text" | "json";
}

function describe(
  { found, differing, lostEntries }: UninstallResult,
  { instance, namespace }: ControllerSettings,
): string[] {
  if (!found) return [`The instance "${instance}" has no records in ${namespace}: there is nothing to remove.`];
  return [
    `Removed the instance "${instance}". Your objects and the namespace ${namespace} were not deleted.`,
    ...differing.map((workload) => `${workload} stays on its stable version, which is not what the branch holds.`),
    ...(lostEntries > 0
      ? [`Without --repo, the last ${lostEntries} of the release log's entries were not pushed.`]
      : []),
  ];
}

export const command: CliCommand<Options> = {
  flags: [
    {
      flag: "--repo <url>",
      description: "the git repository, to which the last entries of the release log are pushed",
    },
    { flag: "--timeout <duration>", description: "how long to wait for running releases to end", default: "10m" },
    OUTPUT_FLAG,
    ...INSTANCE_FLAGS,
  ],

  async run(_args, options, terminal) {
    const log = createLog(options, terminal.stderr);
    const settings = instanceSettings(options, terminal);
    const limits = { timeoutMs: toMs(options.timeout), signal: terminal.signal };
    const ports: UninstallPorts = {
      cluster: await connect(options, terminal, log),
      clock,
      log,
      createAnalyzer: () => createAnalyzer({ clock, providers: () => undefined }),
      hasEnded: (other) => hasEnded(settings.identity, other),
    };
    const run = (repository?: Repository): Promise<UninstallResult> =>
      uninstall({ ...ports, repository }, settings, limits);
    const { repo } = options;
    const result = await (repo === undefined ? run() : withRepository({ ...options, repo }, terminal, log, run));
    if (options.output === "json") printJson(terminal, result);
    else terminal.stdout.write(`${describe(result, settings).join("\n")}\n`);
    return 0;
  },
};
