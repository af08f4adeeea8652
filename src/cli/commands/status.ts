import { systemClock } from "../../base/clock.ts";
import { oneLine } from "../../journal/message.ts";
import type { PublishedStatus } from "../../journal/port.ts";
import { type CliCommand, OUTPUT_FLAG, printJson, type Terminal } from "../command.ts";
import { keepPolling, POLL_FLAG, warningPrinter } from "../flags/poll.ts";
import {
  STATUS_BRANCH_FLAGS,
  type StatusBranch,
  type StatusBranchOptions,
  withStatusBranch,
} from "../flags/status-branch.ts";
import { progressView } from "../output/progress.ts";
import { syncDetails, syncHeadline, workloadTable } from "../output/status-lines.ts";

interface Options extends StatusBranchOptions {
  output: "text" | "json";
  watch?: boolean;
  poll: string;
}

/** Whether the cluster is known not to run what the branch says, and will not without a person. */
function differs({ sync, workloads, warnings }: PublishedStatus): boolean {
  const refused = sync !== undefined && (sync.state === "refused" || sync.failed.length > 0);
  return refused || warnings.length > 0 || workloads.some(({ phase }) => phase === "quarantined");
}

function asText({ sync, workloads }: PublishedStatus): string {
  const about = sync
    ? [oneLine(`${sync.branch} at ${syncHeadline(sync)} (${sync.at.replace(/\.\d+/, "")})`), ...syncDetails(sync)]
    : [];
  const table = workloads.length > 0 ? workloadTable(workloads) : ["No workload has a policy."];
  return `${[about, table].flatMap((lines) => lines.join("\n") || []).join("\n\n")}\n`;
}

async function once(source: StatusBranch, { output }: Options, terminal: Terminal): Promise<number> {
  const { tip: _tip, ...published } = await source.read();
  for (const warning of published.warnings) terminal.stderr.write(`warning: ${oneLine(warning)}\n`);
  if (output === "json") printJson(terminal, { instance: source.instance, ...published });
  else terminal.stdout.write(asText(published));
  return differs(published) ? 1 : 0;
}

async function watch(source: StatusBranch, { output, poll }: Options, terminal: Terminal): Promise<number> {
  const view = output === "text" ? progressView(terminal) : undefined;
  const warn = warningPrinter(view, terminal);
  let last: (PublishedStatus & { tip: string }) | undefined;
  const redraw = (): void => last && view?.show(last, systemClock.now());
  const attempt = async (): Promise<boolean> => {
    const now = await source.read();
    if (now.tip === last?.tip) return false;
    for (const warning of now.warnings) if (!last?.warnings.includes(warning)) warn(warning);
    last = now;
    const { tip: _tip, ...published } = now;
    if (view) redraw();
    else terminal.stdout.write(`${JSON.stringify({ instance: source.instance, ...published })}\n`);
    return false;
  };
  await keepPolling({ poll, attempt, redraw, warn }, terminal.signal);
  view?.close();
  return 0;
}

export const command: CliCommand<Options> = {
  flags: [{ flag: "-w, --watch", description: "keep showing changes" }, POLL_FLAG, OUTPUT_FLAG, ...STATUS_BRANCH_FLAGS],
  run: (_args, options, terminal) =>
    withStatusBranch(options, terminal, (source) => (options.watch ? watch : once)(source, options, terminal)),
};
