// The commands that act on a release: approve, pause, resume, promote, abort, retry and rollback. Each pushes a commit
// to the status branch, which the controller reads.

import { Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { shortName } from "../../base/workload-id.ts";
import { type LocalClone, readGitUser } from "../../git/local-clone.ts";
import { pushCommand } from "../../journal/client/push-command.ts";
import { findWorkload, type StatusBranch } from "../../journal/client/status-branch.ts";
import { buildCommand } from "../../journal/command-target.ts";
import { commandMessage } from "../../journal/commands.ts";
import { oneLine, readText } from "../../journal/message.ts";
import type { ReleaseCommand, WorkloadStatus } from "../../release/model/report.ts";
import type { CliCommand, Flag } from "../command.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { repositorySettings, SIGNING_KEY_FLAG, SKIP_MARKER_FLAG } from "../flags/repository.ts";
import { STATUS_BRANCH_FLAGS, type StatusBranchOptions, withStatusBranch } from "../flags/status-branch.ts";
import { printJson } from "../output/print.ts";
import { versionText } from "../output/status-lines.ts";

interface Options extends StatusBranchOptions {
  output: "text" | "json";
  message?: string;
  skipMarker: string;
  to?: string;
}

const TO_FLAG: Flag = {
  flag: "--to <rev>",
  description: "the commit of the version to go back to (default: the previous version)",
};

async function resolveTarget(clone: LocalClone | undefined, { to, repo }: Options): Promise<string | undefined> {
  if (to === undefined || /^[0-9a-f]{4,40}$/.test(to)) return to;
  if (clone && repo === undefined) return clone.resolve(to);
  throw new Problem(`--to is ${JSON.stringify(to)}`, {
    remedy: "Give a commit's id, as belay log shows it.",
    exitCode: 2,
  });
}

function describeTarget(
  { verb, stage, to }: Omit<ReleaseCommand, "id" | "by">,
  { release, wanted, stable }: WorkloadStatus,
): string {
  const version = versionText(release ?? (verb === "retry" ? wanted : undefined) ?? stable);
  return `${version}${stage === undefined ? "" : ` at stage ${stage + 1}`}${to ? ` to ${shortRevision(to)}` : ""}`;
}

export function releaseCommand(verb: ReleaseCommand["verb"]): CliCommand<Options> {
  return {
    flags: [
      ...(verb === "rollback" ? [TO_FLAG] : []),
      { flag: "-m, --message <text>", description: "the reason, for the release log" },
      OUTPUT_FLAG,
      ...STATUS_BRANCH_FLAGS,
      SIGNING_KEY_FLAG,
      SKIP_MARKER_FLAG,
    ],
    async run([given = ""], options, terminal) {
      const { person, signs } = await readGitUser(terminal.cwd, terminal.env);
      const signing = { ...repositorySettings(options, terminal.cwd).signing, useGitConfig: signs };
      const send = async (statusBranch: StatusBranch, localClone: LocalClone | undefined): Promise<number> => {
        const status = findWorkload((await statusBranch.read()).workloads, given);
        const command = buildCommand(verb, status, await resolveTarget(localClone, options));
        if (typeof command === "string") {
          throw new Problem(
            oneLine(`cannot ${verb === "rollback" ? "roll back" : verb} ${shortName(status.workload)}: ${command}`),
            {
              remedy: oneLine(status.message),
            },
          );
        }
        const { message: reason, skipMarker } = options;
        const message = commandMessage(command, {
          instance: statusBranch.instance,
          about: describeTarget(command, status),
          reason,
          skipMarker,
        });
        const commit = await pushCommand(statusBranch, message, terminal.signal);
        if (options.output === "json") printJson(terminal, { commit, ...command });
        else
          terminal.stdout.write(
            `${readText(message).subject}\nPushed ${shortRevision(commit)} to ${statusBranch.branch}. ` +
              "belay log shows the controller's response.\n",
          );
        return 0;
      };
      return withStatusBranch(options, terminal, send, { identity: person, signing });
    },
  };
}
