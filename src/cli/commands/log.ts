import { Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { type LogEntry, readLog, withRevertsAndDeploys } from "../../journal/log.ts";
import { oneLine } from "../../journal/message.ts";
import { type CliCommand, OUTPUT_FLAG, printJson } from "../command.ts";
import {
  findWorkload,
  STATUS_BRANCH_FLAGS,
  type StatusBranchOptions,
  withStatusBranch,
} from "../flags/status-branch.ts";
import { alignColumns } from "../output/status-lines.ts";

interface Options extends StatusBranchOptions {
  output: "text" | "json";
  limit: string;
  oneline?: boolean;
}

function asText(entries: readonly LogEntry[], oneline: boolean | undefined): string {
  const heads = alignColumns(
    entries.map(({ at, commit, event, subject, author }) => [
      at.replace(/\.\d+/, ""),
      shortRevision(commit),
      event ?? "command",
      event ? subject : `${subject}, by ${author}`,
    ]),
  );
  const details = ({ body }: LogEntry): string[] => (oneline ? [] : body.split("\n").filter(Boolean));
  const lines = entries.flatMap((entry, index) => [
    heads[index],
    ...details(entry).map((line) => `    ${oneLine(line)}`),
  ]);
  return lines.map((line) => `${line}\n`).join("");
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "-n, --limit <count>", description: "the most entries to show, newest first", default: "50" },
    { flag: "--oneline", description: "leave out the evidence" },
    OUTPUT_FLAG,
    ...STATUS_BRANCH_FLAGS,
  ],
  async run([workload], options, terminal) {
    if (!/^[1-9]\d{0,8}$/.test(options.limit)) {
      throw new Problem(`--limit is ${JSON.stringify(options.limit)}`, {
        remedy: "Give a whole number, from 1.",
        exitCode: 2,
      });
    }
    return withStatusBranch(options, terminal, async ({ repository, instance, read }) => {
      const { tip, sync, workloads } = await read();
      const query = { instance, workload, limit: Number(options.limit), signal: terminal.signal };
      const log = await readLog(repository, tip, query);
      const entries = sync ? await withRevertsAndDeploys(log, repository, sync.branch, query) : log;
      // A workload that is gone keeps its log, so its name is only checked when there is none.
      if (workload !== undefined && entries.length === 0) findWorkload(workloads, workload);
      if (options.output === "json") printJson(terminal, entries);
      else terminal.stdout.write(asText(entries, options.oneline));
      return 0;
    });
  },
};
