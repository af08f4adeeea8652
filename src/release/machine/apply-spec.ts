// How a record follows the branch.
import { deepEqual } from "../../base/digest.ts";
import { type KubeObject, keyOf } from "../../base/object.ts";
import { isBehindBranch, quarantineOf } from "../model/quarantine.ts";
import type {
  FailedVersion,
  ManagedObjects,
  PromotedVersion,
  Release,
  WorkloadRecord,
  WorkloadSpec,
} from "../model/record.ts";
import { versionsDiffer } from "../model/version.ts";
import { versionLabel } from "../model/wording.ts";
import { withLogEntry } from "./status.ts";

/** `stream` is random. */
export function newRecord(
  stream: string,
  declared: WorkloadSpec,
  stable: PromotedVersion,
  rejected: FailedVersion[] = [],
): WorkloadRecord {
  return { stream, sequence: 0, releases: 0, declared, stable, earlier: [], rejected, commands: [], outbox: [] };
}

/** An object that has left git stays in a release that may have changed it, to be put back at the end. */
function merged(before: readonly KubeObject[], after: readonly KubeObject[]): KubeObject[] {
  return [...new Map([...before, ...after].map((object) => [keyOf(object), object])).values()];
}

function withLatestObjects(release: Release, declared: WorkloadSpec, accepted: ManagedObjects): Release {
  const { workload, services, routes } = accepted;
  const untouched = release.phase === "queued" || release.phase === "probation";
  const current = !release.salvage && !versionsDiffer(release.version, declared.version);
  return {
    ...release,
    workload,
    services: untouched ? services : merged(release.services, services),
    routes: untouched ? routes : merged(release.routes, routes),
    version: current ? { ...declared.version, revision: release.version.revision } : release.version,
    autoscaled: release.autoscaled || declared.autoscaled,
  };
}

export interface SpecChange {
  spec: WorkloadSpec;
  /** For a running release: the declared objects, but for edits that the API server refuses and would block it with. */
  accepted?: ManagedObjects;
  /** The commit in force before this one. */
  previous?: string;
  nowMs: number;
}

/** The same record when the commit changes nothing for it. */
export function applySpec(
  before: WorkloadRecord,
  { spec, accepted = spec, previous, nowMs }: SpecChange,
): WorkloadRecord {
  const fields = Object.keys({ ...before.declared, ...spec }) as (keyof WorkloadSpec)[];
  if (fields.every((field) => deepEqual(before.declared[field], spec[field]))) return before;
  const { version } = spec;
  const moved = before.declared.version.id !== version.id;
  const { revision, promotedMs, heldAt } = before.stable;
  const stable: PromotedVersion = versionsDiffer(before.stable, version)
    ? { ...before.stable, heldAt: isBehindBranch(before) ? heldAt : (previous ?? heldAt) }
    : { ...version, revision: revision ?? version.revision, promotedMs, heldAt };
  const rejected = before.rejected
    .map((one) => ({ ...one, held: one.held && one.id === version.id && !one.refused }))
    .filter(({ failures, held }) => failures > 0 || held);
  const release = before.release && withLatestObjects(before.release, spec, accepted);
  const record = { ...before, declared: spec, stable, rejected, release };
  const rejection = moved && isBehindBranch(record) ? quarantineOf(record) : undefined;
  if (!rejection) return record;
  return withLogEntry(record, nowMs, {
    event: "failed",
    summary: `keep ${versionLabel(version, stable)} in quarantine`,
    lines: [`It has failed ${rejection.failures} times, so only belay retry releases it again.`, rejection.reason],
    revision: version.revision,
    release: undefined,
  });
}
