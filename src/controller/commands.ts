import { shortRevision } from "../base/text.ts";
import type { SessionContext } from "./context.ts";

/** Hands the new command commits of the status branch to the releases, and then moves the cursor past them. */
export async function runNewCommands({ branch, releases, saved, log, signal }: SessionContext): Promise<void> {
  const { journal } = await branch.access(signal);
  const before = saved.state.cursor;
  const { commands, rejected, cursor } = await journal.commands(before, signal);
  for (const { revision, reason } of rejected)
    log.warn({ revision }, `ignored the command in ${shortRevision(revision)}: ${reason}`);
  if (commands.length > 0) await releases.submitCommands(commands);
  // Belay's own commits move the cursor too, and saving it for those would be a write at rest.
  const mustSave = commands.length + rejected.length > 0 || (before === undefined && cursor !== undefined);
  if (mustSave) saved.update({ cursor });
  else saved.updateLazily({ cursor });
  await saved.save(signal);
}
