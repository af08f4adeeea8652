import { Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { contentRevision } from "../head.ts";
import type { StatusBranch } from "./status-branch.ts";

/** How many commits are searched for a short id, when there is no local clone to resolve it. */
const MAX_SEARCHED_COMMITS = 250;

async function resolveRemotely(
  { repository }: StatusBranch,
  rev: string,
  tip: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  if (rev === "HEAD") return tip;
  if (!/^[0-9a-f]{4,39}$/.test(rev)) return repository.fetch(rev, signal);
  const commits = await repository.history(tip, { limit: MAX_SEARCHED_COMMITS, signal });
  const matches = commits.filter(({ revision }) => revision.startsWith(rev));
  return matches.length === 1 ? matches[0]?.revision : undefined;
}

/**
 * Resolves `rev` to the commit that `belay wait` follows. Throws if that commit is not on the watched branch, because
 * the wait could then never succeed.
 */
export async function resolveWatchedCommit(
  status: StatusBranch,
  branch: string,
  rev: string,
  signal: AbortSignal,
): Promise<string> {
  const { repository } = status;
  const tip = await repository.fetch(branch, signal);
  const revision = tip && (/^[0-9a-f]{40}$/.test(rev) ? rev : await resolveRemotely(status, rev, tip, signal));
  if (tip && revision && (await repository.contains(tip, revision, signal))) {
    return contentRevision(repository, revision, undefined, signal);
  }
  throw new Problem(
    `${revision ? `commit ${shortRevision(revision)}` : JSON.stringify(rev)} is not on ${branch}, which "${status.instance}" watches`,
    {
      remedy: "Push or merge it first, and give the id of the commit as it is on that branch.",
      exitCode: 2,
    },
  );
}
