// Flags and steps shared by the commands that push a commit to the status branch for the controller to act on.
import type { Writable } from "node:stream";
import { systemClock } from "../../base/clock.ts";
import { toMs } from "../../base/duration.ts";
import { describeError } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { type LocalClone, readGitUser } from "../../git/local-clone.ts";
import { entriesBackTo, isAnswerTo } from "../../journal/answers.ts";
import { pushCommand } from "../../journal/client/push-command.ts";
import type { StatusBranch } from "../../journal/client/status-branch.ts";
import type { LogEntry } from "../../journal/log.ts";
import { oneLine, readText } from "../../journal/message.ts";
import type { Flag, Terminal } from "../command.ts";
import { printJson } from "../output/print.ts";
import { OUTPUT_FLAG } from "./output.ts";
import { keepPolling, POLL_FLAG, warningPrinter } from "./poll.ts";
import { repositorySettings, SIGNING_KEY_FLAG, SKIP_MARKER_FLAG } from "./repository.ts";
import { STATUS_BRANCH_FLAGS, type StatusBranchOptions, withStatusBranch } from "./status-branch.ts";

export interface CommandCommitOptions extends StatusBranchOptions {
  output: "text" | "json";
  message?: string;
  skipMarker: string;
  wait?: string;
  poll: string;
}

/** How long a command waits without `--wait`. The controller polls every 15 s by default, and a person waits for that. */
export const DEFAULT_WAIT = { atTerminal: "20s", inScript: "5s" };

/** A command that gives `--wait` a default always reports the answer in its output and exit code. */
export function commandCommitFlags(wait?: string): Flag[] {
  return [
    { flag: "-m, --message <text>", description: "the reason, for the status, the release log and a revert" },
    {
      flag: "--wait <duration>",
      description: "wait this long for the answer, and exit with 1 if the command did not work",
      default: wait,
    },
    { ...POLL_FLAG, default: "1s" },
    OUTPUT_FLAG,
    ...STATUS_BRANCH_FLAGS,
    SIGNING_KEY_FLAG,
    SKIP_MARKER_FLAG,
  ];
}

/** Opens the status branch so that commits are made, and signed, as the user's git would. */
export async function asGitUser<T>(
  options: CommandCommitOptions,
  terminal: Terminal,
  use: (status: StatusBranch, localClone: LocalClone | undefined) => Promise<T>,
): Promise<T> {
  const { person, signs } = await readGitUser(terminal.cwd, terminal.env);
  const signing = { ...repositorySettings(options, terminal.cwd).signing, useGitConfig: signs };
  return withStatusBranch(options, terminal, use, { identity: person, signing });
}

async function awaitAnswer(
  { repository, branch, instance }: StatusBranch,
  commit: string,
  { waitMs, poll }: { waitMs: number; poll: string },
  terminal: Terminal,
): Promise<LogEntry | undefined> {
  const { signal } = terminal;
  const warn = warningPrinter(undefined, terminal);
  let answer: LogEntry | undefined;
  let seenTip = commit;
  const attempt = async (): Promise<boolean> => {
    const tip = await repository.fetch(branch, signal);
    if (tip === undefined || tip === seenTip) return false;
    const [command, ...later] = (await entriesBackTo(repository, { tip, commit, instance }, signal)).reverse();
    answer = command?.commit === commit ? later.find((entry) => isAnswerTo(command, entry)) : undefined;
    seenTip = tip;
    return answer !== undefined;
  };
  const endMs = systemClock.now() + waitMs;
  // The command is in git by now, so an outage must not look as if it had failed.
  await keepPolling({ poll, attempt, redraw() {}, warn, endMs }, signal).catch((error) => warn(describeError(error)));
  return answer;
}

export interface CommandCommit {
  message: string;
  /** The command's fields, for JSON output. */
  fields: object;
  /** A sentence about what the command will do, for the user. */
  note?: string;
  /** What to tell the user if no answer comes in time. */
  ifUnanswered?: string;
}

/**
 * Pushes the command and prints the controller's answer. Scripts rely on a pushed command giving two lines of stdout and
 * exit code 0. So unless `--wait` is set, all other text goes to stderr, and the answer does not decide the exit code.
 */
export async function sendCommand(
  branch: StatusBranch,
  { message, fields, note, ifUnanswered = "belay log will show it." }: CommandCommit,
  { wait, poll, output }: CommandCommitOptions,
  terminal: Terminal,
): Promise<number> {
  const { stdout, stderr } = terminal;
  const print = (stream: Writable, ...lines: string[]): void => {
    if (output === "text") stream.write(lines.map((line) => `${oneLine(line)}\n`).join(""));
  };
  const reportsAnswer = wait !== undefined;
  const details = reportsAnswer ? stdout : stderr;
  const commit = await pushCommand(branch, message, terminal.signal);
  const pushed = `Pushed ${shortRevision(commit)} to ${branch.branch}.`;
  print(stdout, readText(message).subject, reportsAnswer ? pushed : `${pushed} belay log shows the answer.`);
  if (note) print(details, note);

  const waitMs = toMs(wait ?? (stdout.isTTY ? DEFAULT_WAIT.atTerminal : DEFAULT_WAIT.inScript));
  const answer = waitMs > 0 ? await awaitAnswer(branch, commit, { waitMs, poll }, terminal) : undefined;
  if (answer) print(details, answer.subject, ...answer.body.split("\n").flatMap((line) => (line ? `  ${line}` : [])));
  else if (reportsAnswer || stdout.isTTY) print(details, `The controller has not answered yet. ${ifUnanswered}`);
  if (output === "json") printJson(terminal, { commit, ...fields, answer });
  return reportsAnswer && ["ignored", "failed", "refused"].includes(answer?.event ?? "") ? 1 : 0;
}
