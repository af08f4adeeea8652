import { z } from "zod";
import { describeError, Problem } from "../../base/problem.ts";
import { withTimeout } from "../../base/timeout.ts";
import { matchesWorkload } from "../../base/workload-id.ts";
import type { Repository } from "../../git/port.ts";
import { CommitFollower } from "../../journal/commit-follower.ts";
import { type CommitProgress, commitVerdictOf } from "../../journal/commit-verdict.ts";
import { walkLog } from "../../journal/log.ts";
import { SignedStatus } from "../../journal/signed-status.ts";
import { StatusReader } from "../../journal/status-files.ts";
import { covers, coversAll } from "../auth/tokens.ts";
import { HttpError } from "../http-error.ts";
import type { CommitReply, HistoryEntry, HistoryReply } from "../replies.ts";
import { type ApiCall, type ApiRoute, type AppContext, parseInput } from "../route.ts";
import { commitReply, historyReply } from "../schemas.ts";
import { commitUrl, pushedEntry, scopedSync, unpushedEntry } from "../views.ts";

const GIT_TIMEOUT_MS = 10_000;
/** Bounds the search, so that a request for a workload with few entries does not read the whole log. */
const MAX_ENTRIES_SEARCHED = 10_000;
/**
 * How long a fetch of the status branch is reused, unless Belay pushes first. This stops API readers from flooding the
 * git server.
 */
const FETCH_CACHE_MS = 2000;

interface HistoryContext extends AppContext {
  statusTip(repository: Repository): Promise<string | undefined>;
  files: StatusReader;
  /** Each leadership has a repository of its own. */
  signedStatus: WeakMap<Repository, SignedStatus>;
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
    if (!last || clock.now() - last.atMs >= FETCH_CACHE_MS) {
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
  { leading, signal }: Pick<ApiCall, "leading" | "signal">,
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
    if (entries.length >= limit || ++searched >= MAX_ENTRIES_SEARCHED) break;
  }
  return entries;
}

async function history(context: HistoryContext, { request, caller, leading, signal }: ApiCall): Promise<HistoryReply> {
  const { workload: requested, limit } = parseInput(historyQuery, request.query);
  const wanted = ({ workload }: HistoryEntry): boolean =>
    workload === undefined
      ? requested === undefined && coversAll(caller)
      : covers(caller, workload) && (requested === undefined || matchesWorkload(workload, requested));
  // Unpushed entries are listed before git is read. An entry pushed in between then appears twice and is deduplicated,
  // instead of being missed.
  const waiting = leading.unpushed().releases.map((entry) => unpushedEntry(context, entry));
  const deadline = {
    clock: context.clock,
    timeoutMs: GIT_TIMEOUT_MS,
    timeoutError: new Problem("the git server did not respond in time"),
    signal,
  };
  let pushed: HistoryEntry[] = [];
  let warning: string | undefined;
  try {
    pushed = await withTimeout(deadline, (limited) => readPushed(context, { leading, signal: limited }, wanted, limit));
  } catch (error) {
    warning = `cannot read the release log from git${coversAll(caller) ? `: ${describeError(error)}` : ""}`;
  }
  const entryKey = ({ release, subject }: HistoryEntry): string => `${release} ${subject}`;
  const inGit = new Set(pushed.slice(0, waiting.length).map(entryKey));
  const unpushed = waiting.filter((entry) => wanted(entry) && !inGit.has(entryKey(entry))).reverse();
  return { entries: [...unpushed, ...pushed].slice(0, limit), warning };
}

/** The commit's state, as `belay wait` would report it now. */
async function commitState(
  context: HistoryContext,
  { params, caller, leading, signal }: ApiCall,
): Promise<CommitReply> {
  const { revision = "" } = params;
  if (!/^([0-9a-f]{40}|[0-9a-f]{64})$/.test(revision))
    throw new HttpError(400, "the revision must be a full commit SHA");
  const { clock, controller, files, signedStatus } = context;
  const { instance, requireSigned } = controller.settings;
  const { repository } = await leading.git(signal);
  const tip = await context.statusTip(repository);
  const signed = signedStatus.get(repository) ?? new SignedStatus({ repository, clock, instance, requireSigned });
  signedStatus.set(repository, signed);
  const { sync, workloads } = await files.published((await signed.ownFiles(tip, signal)).tree);
  const follower = new CommitFollower(repository, instance, revision);
  const progress: CommitProgress = tip && sync ? await follower.progress(tip, sync, signal) : { reach: "unseen" };
  const own = workloads.filter(({ workload }) => covers(caller, workload));
  const { state, reasons } = commitVerdictOf(progress, { sync: scopedSync(sync, caller), workloads: own });
  return { revision, url: commitUrl(context, revision), state, message: reasons.join("; ") || "the commit is live" };
}

export function historyRoutes(app: AppContext): ApiRoute[] {
  const files = new StatusReader(app.controller.settings.instance);
  const context: HistoryContext = { ...app, statusTip: sharedFetch(app), files, signedStatus: new WeakMap() };
  return [
    {
      method: "GET",
      path: "/api/history",
      id: "getHistory",
      summary: "The release log, newest first, including entries that have not been pushed yet.",
      needs: ["read"],
      query: historyQuery,
      replies: { 200: historyReply },
      handle: (call) => history(context, call),
    },
    {
      method: "GET",
      path: "/api/commits/:revision",
      id: "followCommit",
      summary: "Whether a commit of the watched branch is pending, live or failed.",
      needs: ["read", "deploy"],
      replies: { 200: commitReply },
      handle: (call) => commitState(context, call),
    },
  ];
}
