// Builds a person's command, such as `approve`, for the release and stage that a workload's status file shows.
import { NO_RELEASE } from "../release/machine/commands.ts";
import type { ReleaseCommand, WorkloadStatus } from "../release/model/report.ts";

type Verb = ReleaseCommand["verb"];

/** Returns why the status rules the command out. The controller checks again, because the status may be out of date. */
function whyNotApplicable(verb: Verb, { phase, release }: WorkloadStatus): string | undefined {
  if (phase === "rolling-back") return "it is already being rolled back";
  if (verb === "rollback") return undefined;
  if (verb === "retry") return phase === "quarantined" ? undefined : "the branch holds no quarantined version of it";
  if (!release) return "no release of it is running";
  if (verb === "abort") return undefined;
  if (phase === "promoting" || phase === "probation") return "its release has passed every stage";
  const held = phase === "paused" || phase === "suspended";
  if (verb === "pause" && held) return `its release is already ${phase}`;
  if (verb === "resume" && !held) return "its release is not paused or suspended";
  if (verb === "approve" && !release.stages[release.stage ?? -1]?.approval)
    return "its release is not at a stage that needs approval";
  return undefined;
}

/** Returns the command, or a string that says why the verb does not apply to the workload. */
export function buildCommand(
  verb: Verb,
  status: WorkloadStatus,
  to?: string,
): Omit<ReleaseCommand, "id" | "by"> | string {
  const { workload, release, last } = status;
  if (verb === "rollback" && !release && !last)
    return "Belay has promoted no version of it, so there is none to go back from";
  const stage = verb === "approve" ? release?.stage : undefined;
  return whyNotApplicable(verb, status) ?? { verb, workload, release: release?.id ?? last?.release, stage, to };
}

/**
 * Gives a command that names no release, or an approval that names no stage, those of the status that its author saw.
 * Otherwise a command that arrives late would apply to whatever runs by then.
 */
export async function bindCommand(
  command: ReleaseCommand,
  statusSeen: () => Promise<WorkloadStatus | undefined>,
): Promise<ReleaseCommand> {
  const needsStage = command.verb === "approve" && command.stage === undefined;
  if (command.release !== undefined && !needsStage) return command;
  const { release: running, last } = (await statusSeen()) ?? {};
  const release = command.release ?? running?.id ?? last?.release ?? NO_RELEASE;
  if (!needsStage) return { ...command, release };
  // Someone who has seen no stage of this release can mean only its first.
  return { ...command, release, stage: (running?.id === release ? running.stage : undefined) ?? 0 };
}
