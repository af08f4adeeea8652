// Finds the commit of the watched branch that is to be deployed, and checks its signatures.
import { shortRevision } from "../base/text.ts";
import type { Commit, Repository, Tree } from "../git/port.ts";
import { isBookkeeping, readTrailers, TRAILER } from "./message.ts";
import { STATUS_ROOT } from "./paths.ts";

/** Whether two trees are equal outside the status files. */
function sameContent(a: Tree, b: Tree): boolean {
  const within = (one: Tree, other: Tree): boolean =>
    [...one.files].every(([path, { id, mode }]) => {
      const counterpart = other.files.get(path);
      return path.startsWith(STATUS_ROOT) || (counterpart?.id === id && counterpart.mode === mode);
    });
  return within(a, b) && within(b, a);
}

/** An earlier result of `contentRevision`, at which a later search can stop. */
export interface ResolvedTip {
  tip: string;
  revision: string;
}

/** Returns the commits from `tip` back whose trailers mark them as bookkeeping, and then the first other commit. */
async function walkPastBookkeeping(
  repository: Repository,
  tip: string,
  known?: ResolvedTip,
  signal?: AbortSignal,
): Promise<string[]> {
  const run = [tip];
  for (let limit = 1; ; limit = Math.min(limit * 16, 4096)) {
    if (run.at(-1) === known?.tip) return run;
    for (const commit of await repository.history(run.at(-1) as string, { limit, signal })) {
      if (commit.revision === known?.tip || !isBookkeeping(commit)) return run;
      run.push(commit.parents[0] as string);
    }
  }
}

/**
 * Returns the newest commit that is not just a log entry or a command. Where the status branch is the watched branch,
 * syncing those would log a sync, which would be synced in turn, without end. Trailers can be forged, so a commit is
 * skipped only if it also changes nothing outside the status files.
 */
export async function contentRevision(
  repository: Repository,
  tip: string,
  known?: ResolvedTip,
  signal?: AbortSignal,
): Promise<string> {
  const run = await walkPastBookkeeping(repository, tip, known, signal);
  const bottom = run.at(-1) as string;
  if (run.length > 1) {
    const top = await repository.tree(tip, signal);
    const equalsTop = async (revision: string): Promise<boolean> =>
      sameContent(top, await repository.tree(revision, signal));
    if (!(await equalsTop(bottom))) {
      for (const [index, below] of run.slice(1).entries()) if (!(await equalsTop(below))) return run[index] as string;
    }
  }
  return bottom === known?.tip ? known.revision : bottom;
}

/**
 * Returns why the commit must be rejected where signatures are required, or undefined if it is trusted. A person's
 * signature covers the whole tree. Belay's signature covers only Belay's own edit, so the parent must be trusted too.
 */
export async function verifySignatureChain(
  repository: Repository,
  revision: string,
  signal?: AbortSignal,
): Promise<string | undefined> {
  for (let current = revision; ; ) {
    if (!(await repository.signerOf(current))) {
      return `commit ${shortRevision(current)} is not signed by an allowed key. Review it, and push a signed commit on top.`;
    }
    const [{ message, parents }] = (await repository.history(current, { limit: 1, signal })) as [Commit];
    const trailer = readTrailers(message);
    const byBelay = trailer(TRAILER.event).length > 0 || trailer(TRAILER.command).length > 0;
    if (!byBelay || !parents[0]) return undefined;
    current = await contentRevision(repository, parents[0], undefined, signal);
  }
}
