import { shortRevision } from "../base/text.ts";
import type { SessionContext } from "./context.ts";

/** Carries out the command commits that are new on the status branch. */
export async function runNewCommands({ branch, releases, saved, log, signal }: SessionContext): Promise<void> {
  const { journal } = await branch.access(signal);
  const before = saved.state.cursor;
  const { commands, rejected, cursor } = await journal.commands(before, signal);
  for (const { revision, reason } of rejected)
    log.warn({ revision }, `ignored the command in ${shortRevision(revision)}: ${reason}`);
  for (const command of commands) {
    const { verb, workload, by } = command;
    const { done, message } = await releases.command(command);
    log.info({ verb, workload, by, done }, message);
  }
  // Belay's own commits move the cursor too, and saving it for those would be a write at rest.
  const matters = commands.length + rejected.length > 0 || (before === undefined && cursor !== undefined);
  if (matters) saved.update({ cursor });
  else saved.updateLazily({ cursor });
  await saved.save(signal);
}
