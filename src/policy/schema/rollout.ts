import { z } from "zod";
import { alert } from "./alerts.ts";
import { analysis } from "./analysis.ts";
import { duration, name, percent, strings } from "./common.ts";
import { hook } from "./hooks.ts";
import { recurringWindow } from "./settings.ts";
import { match, traffic } from "./traffic.ts";

const target = z.strictObject({
  kind: name.optional().describe("The workload's kind."),
  namespace: name.optional().describe("Its namespace."),
  name: name.optional().describe("Its name."),
  labels: strings.optional().describe("Labels on its own metadata."),
});

export const stage = z.strictObject({
  weight: percent.optional().describe("Percent of traffic, or of pods, on the new version."),
  replicas: z.int().min(1).optional().describe("Pods of the new version."),
  match: z
    .preprocess((value) => (Array.isArray(value) ? value : [value]), z.array(match).min(1))
    .optional()
    .describe("Requests that go to the canary whatever the weight: one match, or a list of which any may hold."),
  mirror: z.union([z.boolean(), percent]).optional().describe("Copies requests to the canary: true, or a percent."),
  duration: duration.optional().describe("The least time in this stage, from when its split is live."),
  approval: z.boolean().optional().describe("Then waits for belay approve."),
});

export const rolloutSpec = z.strictObject({
  targets: z.array(target).min(1).describe("Any entry selects; all keys of one entry must match."),
  strategy: z
    .enum(["auto", "canary", "blue-green", "ab-test", "shadow", "rolling", "recreate"])
    .default("auto")
    .describe("A preset of stages."),
  traffic: traffic.prefault({}).describe("How traffic is split."),
  stages: z.array(stage).max(200).optional().describe("Replaces the strategy's own stages."),
  analysis: analysis.prefault({}).describe("How the new version is judged."),
  progressDeadline: duration.default("2m").describe("For pods to become ready, per stage."),
  restartLimit: z.int().min(1).default(2).describe("Container restarts that fail the release at once."),
  readyThreshold: percent.gt(0).default(100).describe("Percent of a stage's pods that must be ready."),
  drain: duration.default("10s").describe("Between taking traffic off pods and deleting them."),
  promotion: z.enum(["handover", "in-place"]).default("handover").describe("in-place needs no room for two full sets."),
  onFailure: z
    .enum(["revert", "pull-request", "quarantine", "suspend"])
    .default("revert")
    .describe("What follows a failure."),
  onNewVersion: z.enum(["supersede", "queue"]).default("supersede").describe("For a push in mid-release."),
  skipAnalysis: z
    .enum(["never", "on-request", "always"])
    .default("never")
    .describe("on-request lets an annotation or a commit trailer skip the stages of one change."),
  suspend: z.boolean().default(false).describe("Starts no release and holds running ones where they are."),
  keepOld: duration.default("30s").describe("For blue-green: how long the old pods stay after the switch."),
  probation: duration.optional().describe("How long checks go on after promotion."),
  group: name.optional().describe("Workloads with the same group pass stages, and fail, together."),
  after: z
    .array(
      z.preprocess(
        (value) => (typeof value === "string" ? { instance: value } : value),
        z.strictObject({
          instance: name.describe("Another instance's --name."),
          branch: name.optional().describe("Its status branch, when that is not belay/<instance>."),
          soak: duration.optional().describe("How long it must have run these images."),
        }),
      ),
    )
    .default([])
    .describe("Instances that must have promoted the same images first."),
  windows: z.array(recurringWindow).default([]).describe("When releases may move forward. With none, always."),
  hooks: z.array(hook).default([]).describe("Gates, tests and notifications."),
  alerts: z.array(alert).default([]).describe("Where to send alerts."),
});

export type Stage = z.output<typeof stage>;
export type RolloutSpec = z.output<typeof rolloutSpec>;
export type UpstreamInstance = RolloutSpec["after"][number];

/** A parsed RolloutPolicy, with every default filled in. It is plain JSON. */
export interface Policy extends RolloutSpec {
  name: string;
}
