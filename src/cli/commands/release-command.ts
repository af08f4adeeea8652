// The commands that act on a release: approve, pause, resume, promote, abort, retry and rollback. Each pushes a commit
// to the status branch, which the controller reads.

import { Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { shortName } from "../../base/workload-id.ts";
import type { LocalClone } from "../../git/local-clone.ts";
import { findWorkload } from "../../journal/client/status-branch.ts";
import { buildCommand } from "../../journal/command-target.ts";
import { commandMessage } from "../../journal/commands.ts";
import { oneLine } from "../../journal/message.ts";
import { findEarlierVersion } from "../../release/model/earlier-version.ts";
import type { ReleaseCommand, VersionName, WorkloadStatus } from "../../release/model/report.ts";
import type { CliCommand, Flag } from "../command.ts";
import {
  asGitUser,
  type CommandCommit,
  type CommandCommitOptions,
  commandCommitFlags,
  sendCommand,
} from "../flags/command-commit.ts";
import { NAMESPACE_FLAG } from "../flags/workload.ts";
import { versionText } from "../output/status-lines.ts";

interface Options extends CommandCommitOptions {
  namespace?: string;
  to?: string;
}

const TO_FLAG: Flag = {
  flag: "--to <version>",
  description: "the image tag or the commit of the version to go back to (default: the previous version)",
};

/** The versions that the workload can go back to now, newest first. */
function versionsBehind({ phase, release, stable, earlier = [] }: WorkloadStatus): VersionName[] {
  return release && phase !== "probation" ? [stable] : earlier;
}

function describeVersion(version: VersionName): string {
  return `${versionText(version)}${version.revision ? ` (${shortRevision(version.revision)})` : ""}`;
}

async function resolveTarget(
  status: WorkloadStatus,
  clone: LocalClone | undefined,
  { to, repo }: Options,
): Promise<string | undefined> {
  // The controller also knows later commits that held a version, so any id may be right.
  if (to === undefined || /^[0-9a-f]{4,40}$/.test(to)) return to;
  // A name that git knows comes first. An image with the same tag can be named in full, as in `web:v1`.
  const commit = repo === undefined ? await clone?.resolve(to).catch(() => undefined) : undefined;
  if (commit) return commit;
  const known = [...versionsBehind(status), ...(status.earlier ?? [])];
  if (findEarlierVersion(known, to)) return to;
  const versions = [...new Set(known.map(describeVersion))].join(", ");
  throw new Problem(oneLine(`--to ${JSON.stringify(to)} names no commit, and no image of an earlier version`), {
    remedy: oneLine(versions ? `Give the tag or the commit of one of ${versions}.` : "See belay log for its versions."),
    exitCode: 2,
  });
}

function describeCommand({ verb, stage, to }: Omit<ReleaseCommand, "id" | "by">, status: WorkloadStatus): string {
  const { release, wanted, stable } = status;
  const version = versionText(release ?? (verb === "retry" ? wanted : undefined) ?? stable);
  if (to) return `${version} to ${/^[0-9a-f]{4,64}$/.test(to) ? shortRevision(to) : to}`;
  return stage === undefined ? version : `${version} at stage ${stage + 1}`;
}

/** What to tell the user about an `abort` or a `rollback`, which is answered only once its pods have been drained. */
function rollbackNotes(status: WorkloadStatus, to: string | undefined): Pick<CommandCommit, "note" | "ifUnanswered"> {
  const target = findEarlierVersion(versionsBehind(status), to);
  return {
    note: target && `Going back to ${describeVersion(target)}.`,
    ifUnanswered: "It answers when the rollback has ended, which belay wait follows.",
  };
}

export function releaseCommand(verb: ReleaseCommand["verb"]): CliCommand<Options> {
  return {
    flags: [...(verb === "rollback" ? [TO_FLAG] : []), NAMESPACE_FLAG, ...commandCommitFlags()],
    run: ([given = ""], options, terminal) =>
      asGitUser(options, terminal, async (branch, localClone) => {
        const status = findWorkload((await branch.read()).workloads, given, options.namespace);
        const command = buildCommand(verb, status, await resolveTarget(status, localClone, options));
        if (typeof command === "string") {
          const action = verb === "rollback" ? "roll back" : verb;
          const remedy = oneLine(status.message);
          throw new Problem(oneLine(`cannot ${action} ${shortName(status.workload)}: ${command}`), { remedy });
        }
        const { message: reason, skipMarker } = options;
        const about = describeCommand(command, status);
        const message = commandMessage(command, { instance: branch.instance, about, reason, skipMarker });
        const notes = verb === "rollback" || verb === "abort" ? rollbackNotes(status, command.to) : {};
        return sendCommand(branch, { message, fields: command, ...notes }, options, terminal);
      }),
  };
}
