import { systemClock } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import { shortRevision } from "../../base/text.ts";
import { shortName } from "../../base/workload-id.ts";
import { readGitUser } from "../../git/local-clone.ts";
import { buildCommand } from "../../journal/command-target.ts";
import { commandMessage } from "../../journal/commands.ts";
import { oneLine, readText } from "../../journal/message.ts";
import { PushConflict, retryOnPushConflict } from "../../journal/push-retry.ts";
import type { ReleaseCommand, WorkloadStatus } from "../../release/model/report.ts";
import { type CliCommand, type Flag, OUTPUT_FLAG, printJson } from "../command.ts";
import { repositorySettings, SIGNING_KEY_FLAG, SKIP_MARKER_FLAG } from "../flags/repository.ts";
import {
  findWorkload,
  STATUS_BRANCH_FLAGS,
  type StatusBranch,
  type StatusBranchOptions,
  withStatusBranch,
} from "../flags/status-branch.ts";
import { versionText } from "../output/status-lines.ts";

interface Options extends StatusBranchOptions {
  output: "text" | "json";
  message?: string;
  skipMarker: string;
  to?: string;
}

const TO_FLAG: Flag = {
  flag: "--to <rev>",
  description: "the commit of the version to go back to (default: the one before)",
};

async function resolveTarget({ clone }: StatusBranch, { to, repo }: Options): Promise<string | undefined> {
  if (to === undefined || /^[0-9a-f]{4,40}$/.test(to)) return to;
  if (clone && repo === undefined) return clone.resolve(to);
  throw new Problem(`--to is ${JSON.stringify(to)}`, {
    remedy: "Give a commit's id, as belay log shows it.",
    exitCode: 2,
  });
}

function about(
  { verb, stage, to }: Omit<ReleaseCommand, "id" | "by">,
  { release, wanted, stable }: WorkloadStatus,
): string {
  const version = versionText(release ?? (verb === "retry" ? wanted : undefined) ?? stable);
  return `${version}${stage === undefined ? "" : ` at stage ${stage + 1}`}${to ? ` to ${shortRevision(to)}` : ""}`;
}

/** After a lost race the message stays as it is, so the command never moves on to a release the person did not see. */
function pushCommand({ repository, branch }: StatusBranch, message: string, signal: AbortSignal): Promise<string> {
  let lost: string | undefined;
  return retryOnPushConflict({ clock: systemClock, branch, signal }, async () => {
    const parent = await repository.fetch(branch, signal);
    if (parent === undefined)
      throw new Problem(`${branch} has just been deleted`, { remedy: "Try again once Belay has pushed it." });
    // A push whose reply was lost looks like a lost race when the controller has already answered it.
    if (lost && (await repository.history(parent, { limit: 20, signal })).some(({ revision }) => revision === lost))
      return lost;
    const revision = await repository.commit({ parent, files: new Map(), message });
    const push = await repository.push(revision, branch, signal);
    if (push.outcome === "pushed") return revision;
    lost = revision;
    if (push.outcome === "moved") return new PushConflict(revision);
    throw new Problem(`${branch} refused the command (${push.reason})`, {
      remedy: "You need the right to push to it.",
    });
  });
}

export function releaseCommand(verb: ReleaseCommand["verb"]): CliCommand<Options> {
  return {
    flags: [
      ...(verb === "rollback" ? [TO_FLAG] : []),
      { flag: "-m, --message <text>", description: "why, for the log" },
      OUTPUT_FLAG,
      ...STATUS_BRANCH_FLAGS,
      SIGNING_KEY_FLAG,
      SKIP_MARKER_FLAG,
    ],
    async run([given = ""], options, terminal) {
      const { person, signs } = await readGitUser(terminal.cwd, terminal.env);
      const signing = { ...repositorySettings(options, terminal.cwd).signing, asConfigured: signs };
      const send = async (source: StatusBranch): Promise<number> => {
        const status = findWorkload((await source.read()).workloads, given);
        const command = buildCommand(verb, status, await resolveTarget(source, options));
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
          instance: source.instance,
          about: about(command, status),
          reason,
          skipMarker,
        });
        const commit = await pushCommand(source, message, terminal.signal);
        if (options.output === "json") printJson(terminal, { commit, ...command });
        else
          terminal.stdout.write(
            `${readText(message).subject}\nPushed ${shortRevision(commit)} to ${source.branch}. belay log shows the answer.\n`,
          );
        return 0;
      };
      return withStatusBranch(options, terminal, send, { identity: person, signing });
    },
  };
}
