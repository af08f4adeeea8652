import type { CliCommand } from "../command.ts";

export interface CommandEntry {
  /** The name and its arguments. */
  usage: string;
  summary: string;
  /** Only the command that runs is loaded, which keeps start-up short. */
  load(): Promise<CliCommand>;
}

function entry(usage: string, summary: string, load: () => Promise<{ command: CliCommand }>): CommandEntry {
  return { usage, summary, load: async () => (await load()).command };
}

function releaseCommandEntry(
  name: "approve" | "pause" | "resume" | "promote" | "abort" | "retry" | "rollback",
  summary: string,
): CommandEntry {
  return {
    usage: `${name} <workload>`,
    summary,
    load: async () => (await import("./release-command.ts")).releaseCommand(name),
  };
}

export const COMMANDS: readonly CommandEntry[] = [
  entry("run", "keep a cluster equal to a branch, releasing in stages", () => import("./run.ts")),
  entry("demo", "watch a good and a bad release on the built-in sandbox", () => import("./demo.ts")),
  entry("init [dir]", "write a policy for the workloads in a folder", () => import("./init.ts")),
  entry("validate [dir]", "check manifests and policies, with no cluster", () => import("./validate.ts")),
  entry("render [dir]", "print the objects as read, in apply order", () => import("./render.ts")),
  entry("plan [dir]", "show what a sync would change and release", () => import("./plan.ts")),
  entry("simulate <policy>", "rehearse a policy on good and bad releases", () => import("./simulate.ts")),
  entry("migrate [dir]", "convert other rollout tools' documents to policies", () => import("./migrate.ts")),
  entry("set-image <workload> <image>", "change a workload's image in a clone", () => import("./set-image.ts")),
  entry("status", "show what is synced and what is being released", () => import("./status.ts")),
  entry("log [workload]", "show the release log", () => import("./log.ts")),
  entry("wait [rev]", "follow a commit until it is live or rolled back", () => import("./wait.ts")),
  releaseCommandEntry("approve", "let a release that waits for approval go on"),
  releaseCommandEntry("pause", "hold a release where it is"),
  releaseCommandEntry("resume", "let a paused or suspended release go on"),
  releaseCommandEntry("promote", "skip a release's remaining stages"),
  releaseCommandEntry("abort", "end a release on stable and revert it"),
  releaseCommandEntry("retry", "release a quarantined version again"),
  releaseCommandEntry("rollback", "go back to an earlier promoted version"),
  entry("uninstall", "end releases on stable and remove Belay's own objects", () => import("./uninstall.ts")),
  entry("schema", "print the JSON Schema of Belay's documents", () => import("./schema.ts")),
];
