import { shortRevision } from "../base/text.ts";
import type { Commit, Repository, Tree } from "../git/port.ts";
import { isBookkeeping, readTrailers, TRAILER } from "./message.ts";
import { STATUS_ROOT } from "./paths.ts";

function sameContent(a: Tree, b: Tree): boolean {
  const within = (one: Tree, other: Tree): boolean =>
    [...one.files].every(([path, { id, mode }]) => {
      const twin = other.files.get(path);
      return path.startsWith(STATUS_ROOT) || (twin?.id === id && twin.mode === mode);
    });
  return within(a, b) && within(b, a);
}

/** A tip that was looked at before, and what was found for it. */
export interface ResolvedTip {
  tip: string;
  revision: string;
}

/** The run of commits from `tip` back that say they are bookkeeping, and the commit below them. */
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
 * The newest commit that is more than a log entry or a command. Taking those for news would have Belay log a
 * sync of its own log without end. Trailers only say where to look: the files decide.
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
 * Why the commit may not be deployed where signatures are required, if so. A person's signature vouches for the
 * whole tree. Belay's vouches only for its own edit, so what it built on must be signed too.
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
