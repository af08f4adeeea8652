import { commandMessage } from "../../src/journal/commands.ts";
import type { ReleaseCommand, WorkloadStatus } from "../../src/release/model/report.ts";
import type { MemoryRemote } from "../../src/sandbox/repository.ts";
import { STATUS_BRANCH } from "./branch.ts";

/** Pushes what `belay approve` and its like would, having seen this status. */
export function pushCommand(
  remote: MemoryRemote,
  verb: ReleaseCommand["verb"],
  { workload, release, last }: WorkloadStatus,
  { by = "Operator", ...more }: Partial<ReleaseCommand> = {},
  branch = STATUS_BRANCH,
): string {
  const stage = verb === "approve" ? release?.stage : undefined;
  const command = { verb, workload, release: release?.id ?? last?.release, stage, ...more };
  const author = { name: by, email: "operator@example.com" };
  return remote.push({}, { branch, message: commandMessage(command, { instance: "default" }), author });
}
