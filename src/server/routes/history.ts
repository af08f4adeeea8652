import { z } from "zod";
import { withinMs } from "../../base/deadline.ts";
import { explain, Problem } from "../../base/problem.ts";
import { isNamed } from "../../base/workload-id.ts";
import type { Repository } from "../../git/port.ts";
import { StatusReader } from "../../journal/files.ts";
import { CommitFollower } from "../../journal/follow.ts";
import { walkLog } from "../../journal/log.ts";
import { type Standing, verdictOf } from "../../journal/verdict.ts";
import { Refusal } from "../refusal.ts";
import type { CommitReply, HistoryEntry, HistoryReply } from "../replies.ts";
import { type AppContext, type Call, parseInput, type Route } from "../route.ts";
import { commitReply, historyReply } from "../schemas.ts";
import { covers, seesAll } from "../tokens.ts";
import { commitUrl, pushedEntry, scopedSync, unpushedEntry } from "../views.ts";

const GIT_PATIENCE_MS = 10_000;
/** A workload with few entries must not make each request read the whole log. */
const MOST_SEARCHED = 10_000;
/** How long one fetch of the status branch answers for, unless Belay pushes. Readers must not flood the forge. */
const FRESH_MS = 2000;

interface HistoryContext extends AppContext {
  statusTip(repository: Repository): Promise<string | undefined>;
  files: StatusReader;
}

function sharedFetch({ controller, clock, closed }: AppContext): HistoryContext["statusTip"] {
  let last: { atMs: number; tip: Promise<string | undefined> } | undefined;
  const unsubscribe = controller.subscribe({
    timed(work) {
      if (work === "push") last = undefined;
    },
  });
  closed.addEventListener("abort", unsubscribe);
  return (repository) => {
    if (!last || clock.now() - last.atMs >= FRESH_MS) {
      last = { atMs: clock.now(), tip: repository.fetch(controller.settings.statusBranch, closed) };
    }
    return last.tip;
  };
}

const historyQuery = z.strictObject({
  workload: z.string().max(600).optional().describe("name, namespace/name or namespace/Kind/name"),
  limit: z.coerce.number().int().min(1).max(500).default(50),
});

async function readPushed(
  context: HistoryContext,
  { leading, signal }: Pick<Call, "leading" | "signal">,
  wanted: (entry: HistoryEntry) => boolean,
  limit: number,
): Promise<HistoryEntry[]> {
  const { instance } = context.controller.settings;
  const { repository } = await leading.git(signal);
  const tip = await context.statusTip(repository);
  const entries: HistoryEntry[] = [];
  if (tip === undefined) return entries;
  let searched = 0;
  for await (const entry of walkLog(repository, tip, instance, signal)) {
    if (wanted(entry)) entries.push(pushedEntry(context, entry));
    if (entries.length >= limit || ++searched >= MOST_SEARCHED) break;
  }
  return entries;
}

async function history(context: HistoryContext, { request, caller, leading, signal }: Call): Promise<HistoryReply> {
  const { workload: asked, limit } = parseInput(historyQuery, request.query);
  const wanted = ({ workload }: HistoryEntry): boolean =>
    workload === undefined
      ? asked === undefined && seesAll(caller)
      : covers(caller, workload) && (asked === undefined || isNamed(workload, asked));
  // Taken before git is read, so that an entry pushed meanwhile is seen twice and not missed.
  const waiting = leading.unpushed().releases.map((entry) => unpushedEntry(context, entry));
  const deadline = { clock: context.clock, limitMs: GIT_PATIENCE_MS, late: new Problem("it does not answer"), signal };
  let pushed: HistoryEntry[] = [];
  let warning: string | undefined;
  try {
    pushed = await withinMs(deadline, (limited) => readPushed(context, { leading, signal: limited }, wanted, limit));
  } catch (error) {
    warning = `cannot read the release log from git${seesAll(caller) ? `: ${explain(error)}` : ""}`;
  }
  const mark = ({ release, subject }: HistoryEntry): string => `${release} ${subject}`;
  const inGit = new Set(pushed.slice(0, waiting.length).map(mark));
  const unpushed = waiting.filter((entry) => wanted(entry) && !inGit.has(mark(entry))).reverse();
  return { entries: [...unpushed, ...pushed].slice(0, limit), warning };
}

/** What `belay wait` would say now. */
async function follow(context: HistoryContext, { params, caller, leading, signal }: Call): Promise<CommitReply> {
  const { revision = "" } = params;
  if (!/^([0-9a-f]{40}|[0-9a-f]{64})$/.test(revision)) throw new Refusal(400, "that is not a commit's whole id");
  const { instance } = context.controller.settings;
  const { repository } = await leading.git(signal);
  const tip = await context.statusTip(repository);
  const { sync, workloads } = await context.files.published(tip ? await repository.tree(tip, signal) : undefined);
  const follower = new CommitFollower(repository, instance, revision);
  const standing: Standing = tip && sync ? await follower.standing(tip, sync, signal) : { reach: "unseen" };
  const own = workloads.filter(({ workload }) => covers(caller, workload));
  const { state, reasons } = verdictOf(standing, { sync: scopedSync(sync, caller), workloads: own });
  return { revision, url: commitUrl(context, revision), state, message: reasons.join("; ") || "it is live" };
}

export function historyRoutes(app: AppContext): Route[] {
  const context = { ...app, statusTip: sharedFetch(app), files: new StatusReader(app.controller.settings.instance) };
  return [
    {
      method: "GET",
      path: "/api/history",
      id: "getHistory",
      summary: "The release log, newest first, with what git does not have yet.",
      needs: ["read"],
      query: historyQuery,
      replies: { 200: historyReply },
      answer: (call) => history(context, call),
    },
    {
      method: "GET",
      path: "/api/commits/:revision",
      id: "followCommit",
      summary: "Whether a commit of the watched branch is pending, live or failed.",
      needs: ["read", "deploy"],
      replies: { 200: commitReply },
      answer: (call) => follow(context, call),
    },
  ];
}
