import { z } from "zod";
import { duration, percent } from "./common.ts";

export const recurringWindow = z.strictObject({
  cron: z.string().min(1).describe("When the period starts, as a cron expression of five fields."),
  duration: duration.describe("How long the period lasts."),
  timeZone: z.string().default("UTC").describe("The IANA time zone of the cron expression."),
});

const instant = z.iso.datetime({ offset: true });

const reason = z.string().optional().describe("Shown in the status of each release that waits.");

const freeze = z.union([
  recurringWindow.extend({ reason }),
  z.strictObject({
    from: instant.describe("When a one-time freeze starts."),
    until: instant.describe("When a one-time freeze ends."),
    reason,
  }),
]);

export const settings = z.strictObject({
  suspend: z.boolean().default(false).describe("Stops syncing and pauses releases. Rollbacks still run."),
  freezes: z
    .array(freeze)
    .default([])
    .describe("Times when no release may advance. Give either cron and duration, or from and until."),
  maxReleases: z.int().min(1).optional().describe("The maximum number of concurrent releases. A group counts as one."),
  prune: z
    .strictObject({
      enabled: z.boolean().default(true).describe("Deletes objects that were removed from the repository."),
      maxPercent: percent
        .default(50)
        .describe("If one commit deletes more than this percentage of the managed objects, the deletions are held."),
      minCount: z
        .int()
        .min(0)
        .default(5)
        .describe("maxPercent applies only to commits that delete more than this many objects."),
    })
    .prefault({})
    .describe("Pruning, and the guard against mass deletion."),
});

export type RecurringWindow = z.output<typeof recurringWindow>;
export type Freeze = z.output<typeof freeze>;
export type Settings = z.output<typeof settings>;
