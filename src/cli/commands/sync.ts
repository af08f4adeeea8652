import { Problem } from "../../base/problem.ts";
import { resolveWatchedCommit } from "../../journal/client/resolve-commit.ts";
import { parseSyncRequest, SYNC_VERB, syncCommandMessage } from "../../journal/sync-commands.ts";
import { ALL_UNITS } from "../../sync/port.ts";
import type { CliCommand } from "../command.ts";
import {
  asGitUser,
  type CommandCommitOptions,
  commandCommitFlags,
  DEFAULT_WAIT,
  sendCommand,
} from "../flags/command-commit.ts";

interface Options extends CommandCommitOptions {
  all?: boolean;
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "--all", description: "also sync everything that is synced only by hand", ignoresEnvironment: true },
    ...commandCommitFlags(DEFAULT_WAIT.atTerminal),
  ],
  async run([name], options, terminal) {
    if (options.all && name !== undefined)
      throw new Problem(`--all and ${name} contradict each other`, { remedy: "Give one of them.", exitCode: 2 });
    return asGitUser(options, terminal, async (branch) => {
      const { sync } = await branch.read();
      if (!sync) throw branch.noStatusProblem();
      // An approval covers the branch as it is now, and nothing that is pushed later.
      const revision = await resolveWatchedCommit(branch, sync.branch, "HEAD", terminal.signal);
      const request = parseSyncRequest({ unit: options.all ? ALL_UNITS : name, revision });
      if (typeof request === "string") {
        const remedy = "Give a name that belay status lists as held.";
        throw new Problem(`${JSON.stringify(name)} is no name of an Include or application`, { remedy, exitCode: 2 });
      }
      const { message: reason, skipMarker } = options;
      const message = syncCommandMessage(request, { instance: branch.instance, reason, skipMarker });
      return sendCommand(branch, { message, fields: { verb: SYNC_VERB, ...request } }, options, terminal);
    });
  },
};
