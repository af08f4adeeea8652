import type { SyncEntry, SyncStatus } from "../../src/journal/port.ts";
import type { ReleaseEntry, ReleaseStatus, WorkloadStatus } from "../../src/release/model/report.ts";

export const WEB = "shop/Deployment/web";
export const at = (second: number) => new Date(Date.UTC(2030, 0, 7, 9, 0, second)).toISOString();
export const revision = (digit: number | string) => String(digit).repeat(40);

export function status(fields: Partial<WorkloadStatus> = {}): WorkloadStatus {
  const stable = { revision: revision(1), images: ["registry.example/web:v1"], promotedAt: at(0) };
  return {
    workload: WEB,
    policy: "shop",
    phase: "stable",
    message: "web:v1 is running.",
    stable,
    rejected: [],
    ...fields,
  };
}

/** web:v2 at the first of two stages. */
export function releasing(release: Partial<ReleaseStatus> = {}, fields: Partial<WorkloadStatus> = {}): WorkloadStatus {
  const version = { revision: release.revision ?? revision(2), images: ["registry.example/web:v2"] };
  return status({
    phase: "progressing",
    message: "web:v2 is at stage 1 of 2.",
    wanted: version,
    release: {
      id: "r-1",
      ...version,
      strategy: "canary",
      router: "replicas",
      startedAt: at(0),
      stages: [
        { weight: 10, duration: "1m" },
        { weight: 50, approval: true },
      ],
      stage: 0,
      stageStartedAt: at(0),
      weight: 10,
      pods: { stable: { ready: 4, total: 4 }, canary: { ready: 1, total: 1 } },
      failedChecks: 0,
      checks: [],
      ...release,
    },
    ...fields,
  });
}

/** After web:v2 was rolled back, while the branch still holds it. */
export function quarantined(fields: Partial<WorkloadStatus> = {}, failed = revision(2)): WorkloadStatus {
  const version = { revision: failed, images: ["registry.example/web:v2"] };
  const reason = "request-success-rate was 70, below 99.";
  return status({
    phase: "quarantined",
    message: "The branch holds web:v2, but web:v1 is running.",
    wanted: version,
    last: { ...version, release: "r-1", result: "rolled-back", reason, endedAt: at(0), checks: [] },
    rejected: [{ ...version, failures: 1, reason }],
    revert: { result: "pending" },
    ...fields,
  });
}

export function entry(sequence: number, fields: Partial<ReleaseEntry> = {}): ReleaseEntry {
  const words = { subject: `shop/web: entry ${sequence}`, body: "", revision: revision(2), release: "r-1" };
  return { stream: "web", sequence, event: "stage", at: at(sequence), ...words, status: releasing(), ...fields };
}

export function syncEntry(
  sequence: number,
  fields: Partial<SyncStatus> = {},
  more: Partial<SyncEntry> = {},
): SyncEntry {
  const { revision: head = revision(sequence) } = fields;
  const lists = { errors: [], failed: [], progressing: [], unhealthy: [], held: [] };
  const synced: SyncStatus = { revision: head, state: "synced", applied: head, objects: 3, ...lists, ...fields };
  return { stream: "sync", sequence, at: at(sequence), status: synced, ...more };
}
