import { systemClock } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import { PushConflict, retryOnPushConflict } from "../push-retry.ts";
import type { StatusBranch } from "./status-branch.ts";

/**
 * Pushes a command to the status branch as an empty commit, and resolves to the commit's id. A retry after a conflict
 * keeps the same message, so the command never applies to a later release than the one the user saw.
 */
export function pushCommand(
  { repository, branch }: StatusBranch,
  message: string,
  signal: AbortSignal,
): Promise<string> {
  let previous: string | undefined;
  return retryOnPushConflict({ clock: systemClock, branch, signal }, async () => {
    const parent = await repository.fetch(branch, signal);
    if (parent === undefined)
      throw new Problem(`${branch} has just been deleted`, { remedy: "Try again once Belay has pushed it." });
    // If the reply to a push was lost and the controller has committed since, the push looks like a conflict.
    if (
      previous &&
      (await repository.history(parent, { limit: 20, signal })).some(({ revision }) => revision === previous)
    )
      return previous;
    const revision = await repository.commit({ parent, files: new Map(), message });
    const push = await repository.push(revision, branch, signal);
    if (push.outcome === "pushed") return revision;
    previous = revision;
    if (push.outcome === "moved") return new PushConflict(revision);
    throw new Problem(`the remote rejected the push of the command to ${branch} (${push.reason})`, {
      remedy: "You need permission to push to that branch.",
    });
  });
}
