import { expect, test } from "vitest";
import { syncDetails } from "../../src/cli/output/status-lines.ts";
import type { SyncStatus } from "../../src/journal/port.ts";
import { syncMessageOf } from "../../src/journal/sync-message.ts";

const status: SyncStatus = {
  revision: "abcdef1",
  state: "synced",
  errors: [],
  warnings: ["p.yaml:7: spec.targets[0]: matches no workload"],
  objects: 1,
  failed: [],
  progressing: [],
  unhealthy: [],
  held: [],
};

test("a commit's warnings are shown by belay status and in the release log", () => {
  expect(syncDetails(status)).toEqual(["  warning: p.yaml:7: spec.targets[0]: matches no workload"]);
  expect(syncMessageOf({ stream: "a", sequence: 1, at: "", status }).body).toBe(
    "Warnings:\n  p.yaml:7: spec.targets[0]: matches no workload",
  );
});
