import { systemClock } from "../../base/clock.ts";
import { toMs } from "../../base/duration.ts";
import { Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { CommitFollower } from "../../journal/commit-follower.ts";
import { type CommitVerdict, commitVerdictOf } from "../../journal/commit-verdict.ts";
import { contentRevision } from "../../journal/head.ts";
import { oneLine } from "../../journal/message.ts";
import { type CliCommand, OUTPUT_FLAG, printJson, type Terminal } from "../command.ts";
import { keepPolling, POLL_FLAG, warningPrinter } from "../flags/poll.ts";
import {
  STATUS_BRANCH_FLAGS,
  type StatusBranch,
  type StatusBranchOptions,
  withStatusBranch,
} from "../flags/status-branch.ts";
import { type ProgressSnapshot, progressView } from "../output/progress.ts";

interface Options extends StatusBranchOptions {
  output: "text" | "json";
  poll: string;
  timeout: string;
  ignoreHealth?: boolean;
}

/** How far back a short id is looked for, when there is no clone to ask. */
const MOST_SEARCHED = 250;

async function resolveRemotely(
  { repository }: StatusBranch,
  rev: string,
  tip: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  if (rev === "HEAD") return tip;
  if (!/^[0-9a-f]{4,39}$/.test(rev)) return repository.fetch(rev, signal);
  const commits = await repository.history(tip, { limit: MOST_SEARCHED, signal });
  const fitting = commits.filter(({ revision }) => revision.startsWith(rev));
  return fitting.length === 1 ? fitting[0]?.revision : undefined;
}

/** The commit to follow. One that is not on the watched branch would be waited for in vain. */
async function commitOn(source: StatusBranch, branch: string, rev: string, signal: AbortSignal): Promise<string> {
  const { repository } = source;
  const tip = await repository.fetch(branch, signal);
  const revision = tip && (/^[0-9a-f]{40}$/.test(rev) ? rev : await resolveRemotely(source, rev, tip, signal));
  if (tip && revision && (await repository.contains(tip, revision, signal))) {
    return contentRevision(repository, revision, undefined, signal);
  }
  throw new Problem(
    `${revision ? `commit ${shortRevision(revision)}` : JSON.stringify(rev)} is not on ${branch}, which "${source.instance}" watches`,
    {
      remedy: "Push or merge it first, and give the id of the commit that landed.",
      exitCode: 2,
    },
  );
}

function report(revision: string, verdict: CommitVerdict, { output, timeout }: Options, terminal: Terminal): number {
  const unfinished = terminal.signal.aborted ? "is not live yet" : `is not live after ${timeout}`;
  const ending = { live: "is live", failed: "failed", pending: unfinished }[verdict.state];
  const lines = [`${shortRevision(revision)} ${ending}`, ...verdict.reasons.map((reason) => `  ${reason}`)];
  if (output === "json") printJson(terminal, { revision, ...verdict });
  else terminal.stdout.write(`${lines.map(oneLine).join("\n")}\n`);
  return verdict.state === "live" ? 0 : 1;
}

async function follow(source: StatusBranch, rev: string, options: Options, terminal: Terminal): Promise<number> {
  const { signal } = terminal;
  const timeoutMs = toMs(options.timeout);
  const endMs = timeoutMs > 0 ? systemClock.now() + timeoutMs : Infinity;
  const view = options.output === "text" ? progressView(terminal) : undefined;
  const warn = warningPrinter(view, terminal);
  let followed: { revision: string; follower: CommitFollower } | undefined;
  let verdict: CommitVerdict = { state: "pending", reasons: [source.absent().message], workloads: [] };
  let picture: ProgressSnapshot = { workloads: [] };
  let seenTip: string | undefined;
  let announced = false;
  const redraw = (): void => view?.show(picture, systemClock.now());

  const attempt = async (): Promise<boolean> => {
    const published = await source.poll();
    if (published?.sync && published.tip !== seenTip) {
      const { sync, tip } = published;
      if (!followed) {
        const revision = await commitOn(source, sync.branch, rev, signal);
        followed = { revision, follower: new CommitFollower(source.repository, source.instance, revision) };
      }
      const standing = await followed.follower.progress(tip, sync, signal);
      verdict = commitVerdictOf(standing, published, { health: !options.ignoreHealth });
      picture = { sync: standing.reach === "unseen" ? undefined : sync, workloads: verdict.workloads };
      seenTip = tip;
    }
    if (!picture.sync && !announced) view?.print(oneLine(`waiting: ${verdict.reasons[0]}`));
    announced = true;
    redraw();
    return verdict.state !== "pending";
  };
  await keepPolling({ poll: options.poll, attempt, redraw, warn, endMs }, signal);
  view?.close();
  return report(followed?.revision ?? rev, verdict, options, terminal);
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "--timeout <duration>", description: "when to give up, or 0 for never", default: "1h" },
    { flag: "--ignore-health", description: "do not wait for objects with no policy to be healthy" },
    POLL_FLAG,
    OUTPUT_FLAG,
    ...STATUS_BRANCH_FLAGS,
  ],
  run: ([rev = "HEAD"], options, terminal) =>
    withStatusBranch(options, terminal, async (source) => {
      // With --repo, the clone around may be of another repository, such as an application's code.
      const local =
        options.repo === undefined && !/^[0-9a-f]{40}$/.test(rev) ? await source.clone?.resolve(rev) : undefined;
      return follow(source, local ?? rev, options, terminal);
    }),
};
