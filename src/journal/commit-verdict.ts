import { shortRevision } from "../base/text.ts";
import { shortName } from "../base/workload-id.ts";
import type { VersionName, WorkloadStatus } from "../release/model/report.ts";
import type { ObjectNote, SyncStatus } from "./port.ts";

/** Where a commit stands against the sync that first applied the one being followed. */
export type VersionAge = "before" | "own" | "after";

export type CommitProgress =
  /** The commit is not part of the newest that was looked at. */
  | { reach: "unseen" }
  /** It is part of that, and not of the commit in force. */
  | { reach: "seen" }
  | {
      reach: "applied";
      ageOf(revision: string): VersionAge;
      /** Workloads known to have had a version from that sync, though their status may no longer name it. */
      touched?: ReadonlySet<string>;
      /** How that sync ended, once a later one has taken its place. The later one's troubles are its own. */
      ending?: SyncStatus;
    };

export interface CommitVerdict {
  state: "pending" | "live" | "failed";
  /** What it waits for, or why it failed. */
  reasons: string[];
  /** The workloads that the commit released. */
  workloads: WorkloadStatus[];
}

type PartialVerdict = { state: CommitVerdict["state"]; reason?: string };
type AgeOf = (revision: string) => VersionAge;

const anyHasAge = (age: VersionAge, ageOf: AgeOf, ...versions: (VersionName | undefined)[]): boolean =>
  versions.some((version) => version?.revision !== undefined && ageOf(version.revision) === age);

export function hasOwnVersion({ stable, wanted, release, last, rejected }: WorkloadStatus, ageOf: AgeOf): boolean {
  return anyHasAge("own", ageOf, stable, wanted, release, last, ...rejected);
}

/** A version that was superseded shares the fate of the one that took its place. */
function workloadVerdictOf(status: WorkloadStatus, ageOf: AgeOf): PartialVerdict {
  const { phase, stable, wanted, release, last, rejected, message } = status;
  const part = (state: PartialVerdict["state"], reason: string): PartialVerdict => ({
    state,
    reason: `${shortName(status.workload)}: ${reason}`,
  });
  const coming = phase === "quarantined" ? [] : [release, wanted];
  if (anyHasAge("own", ageOf, ...coming)) return part("pending", message);
  if (anyHasAge("own", ageOf, stable)) return { state: "live" };
  if (last && anyHasAge("own", ageOf, last) && last.result !== "superseded") {
    return last.result === "promoted" ? { state: "live" } : part("failed", `${last.result}: ${last.reason ?? message}`);
  }
  const rejection = rejected.find((version) => anyHasAge("own", ageOf, version));
  if (rejection) return part("failed", `rolled-back: ${rejection.reason}`);
  if (anyHasAge("own", ageOf, wanted)) return part("failed", message);
  if (anyHasAge("after", ageOf, stable)) return { state: "live" };
  return anyHasAge("after", ageOf, ...coming)
    ? part("pending", message)
    : part("failed", "its version was replaced, and never promoted");
}

function objectVerdictsOf(sync: SyncStatus, health: boolean): PartialVerdict[] {
  const parts = (state: PartialVerdict["state"], word: string, notes: ObjectNote[]): PartialVerdict[] =>
    notes.map(({ object, reason }) => ({ state, reason: `${object} is ${word}: ${reason}` }));
  return [
    ...parts("failed", "refused", sync.failed),
    ...parts("failed", "unhealthy", health ? sync.unhealthy : []),
    ...parts("pending", "progressing", health ? sync.progressing : []),
  ];
}

/** Whether a commit is live. With `health`, every applied object must be healthy as well. */
export function commitVerdictOf(
  standing: CommitProgress,
  { sync, workloads: all }: { sync?: SyncStatus; workloads: readonly WorkloadStatus[] },
  { health = true }: { health?: boolean } = {},
): CommitVerdict {
  if (!sync || standing.reach === "unseen")
    return { state: "pending", reasons: ["it has not been synced yet"], workloads: [] };
  if (standing.reach === "seen") {
    if (sync.state !== "refused") return { state: "pending", reasons: ["syncing is suspended"], workloads: [] };
    const reasons = sync.errors.map((error) => `${shortRevision(sync.revision)} is refused: ${error}`);
    return { state: "failed", reasons, workloads: [] };
  }
  const { ageOf, touched, ending = sync } = standing;
  const workloads = all.filter((status) => touched?.has(status.workload) || hasOwnVersion(status, ageOf));
  const parts = [...workloads.map((status) => workloadVerdictOf(status, ageOf)), ...objectVerdictsOf(ending, health)];
  const state = (["failed", "pending"] as const).find((worst) => parts.some((part) => part.state === worst)) ?? "live";
  return { state, reasons: parts.flatMap((part) => (part.state === state && part.reason) || []), workloads };
}
