import { systemClock } from "../../base/clock.ts";
import { type FetchedStatus, needsAttention, type StatusBranch } from "../../journal/client/status-branch.ts";
import { oneLine } from "../../journal/message.ts";
import type { PublishedStatus } from "../../journal/port.ts";
import type { CliCommand, Terminal } from "../command.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { keepPolling, POLL_FLAG, warningPrinter } from "../flags/poll.ts";
import { STATUS_BRANCH_FLAGS, type StatusBranchOptions, withStatusBranch } from "../flags/status-branch.ts";
import { printJson } from "../output/print.ts";
import { progressView } from "../output/progress.ts";
import { syncDetails, syncHeadline, workloadTable } from "../output/status-lines.ts";

interface Options extends StatusBranchOptions {
  output: "text" | "json";
  watch?: boolean;
  poll: string;
}

function asText({ sync, workloads }: PublishedStatus): string {
  const syncLines = sync
    ? [oneLine(`${sync.branch} at ${syncHeadline(sync)} (${sync.at.replace(/\.\d+/, "")})`), ...syncDetails(sync)]
    : [];
  const table = workloads.length > 0 ? workloadTable(workloads) : ["No workload has a policy."];
  return `${[syncLines, table].flatMap((lines) => lines.join("\n") || []).join("\n\n")}\n`;
}

async function printOnce(branch: StatusBranch, { output }: Options, terminal: Terminal): Promise<number> {
  const { tip: _tip, ...published } = await branch.read();
  for (const warning of published.warnings) terminal.stderr.write(`warning: ${oneLine(warning)}\n`);
  if (output === "json") printJson(terminal, { instance: branch.instance, ...published });
  else terminal.stdout.write(asText(published));
  return needsAttention(published) ? 1 : 0;
}

async function watch(branch: StatusBranch, { output, poll }: Options, terminal: Terminal): Promise<number> {
  const view = output === "text" ? progressView(terminal) : undefined;
  const warn = warningPrinter(view, terminal);
  let last: FetchedStatus | undefined;
  const redraw = (): void => last && view?.show(last, systemClock.now());
  const attempt = async (): Promise<boolean> => {
    const now = await branch.read();
    if (now.tip === last?.tip) return false;
    for (const warning of now.warnings) if (!last?.warnings.includes(warning)) warn(warning);
    last = now;
    const { tip: _tip, ...published } = now;
    if (view) redraw();
    else terminal.stdout.write(`${JSON.stringify({ instance: branch.instance, ...published })}\n`);
    return false;
  };
  await keepPolling({ poll, attempt, redraw, warn }, terminal.signal);
  view?.close();
  return 0;
}

export const command: CliCommand<Options> = {
  flags: [{ flag: "-w, --watch", description: "keep showing changes" }, POLL_FLAG, OUTPUT_FLAG, ...STATUS_BRANCH_FLAGS],
  run: (_args, options, terminal) =>
    withStatusBranch(options, terminal, (branch) => (options.watch ? watch : printOnce)(branch, options, terminal)),
};
