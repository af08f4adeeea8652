// How a record follows the branch.
import { deepEqual } from "../base/digest.ts";
import { type KubeObject, keyOf } from "../base/object.ts";
import { isBehind, quarantineOf } from "./quarantine.ts";
import type { Declaration, Promoted, Rejection, Release, Surroundings, WorkloadRecord } from "./record.ts";
import { withEntry } from "./status.ts";
import { differs } from "./version.ts";
import { labelOf } from "./wording.ts";

/** `stream` is random. */
export function newRecord(
  stream: string,
  declared: Declaration,
  stable: Promoted,
  rejected: Rejection[] = [],
): WorkloadRecord {
  return { stream, sequence: 0, releases: 0, declared, stable, earlier: [], rejected, commands: [], outbox: [] };
}

/** An object that has left git stays in a release that may have changed it, to be put back at the end. */
function merged(before: readonly KubeObject[], after: readonly KubeObject[]): KubeObject[] {
  return [...new Map([...before, ...after].map((object) => [keyOf(object), object])).values()];
}

function following(release: Release, declared: Declaration, accepted: Surroundings): Release {
  const { workload, services, routes } = accepted;
  const untouched = release.phase === "queued" || release.phase === "probation";
  const current = !release.salvage && !differs(release.version, declared.version);
  return {
    ...release,
    workload,
    services: untouched ? services : merged(release.services, services),
    routes: untouched ? routes : merged(release.routes, routes),
    version: current ? { ...declared.version, revision: release.version.revision } : release.version,
    autoscaled: release.autoscaled || declared.autoscaled,
  };
}

export interface Change {
  declared: Declaration;
  /** For a running release: the declared objects, but for edits that the API server refuses and would block it with. */
  accepted?: Surroundings;
  /** The commit in force before this one. */
  previous?: string;
  nowMs: number;
}

/** The same record when the commit changes nothing for it. */
export function redeclare(
  before: WorkloadRecord,
  { declared, accepted = declared, previous, nowMs }: Change,
): WorkloadRecord {
  const fields = Object.keys({ ...before.declared, ...declared }) as (keyof Declaration)[];
  if (fields.every((field) => deepEqual(before.declared[field], declared[field]))) return before;
  const { version } = declared;
  const moved = before.declared.version.id !== version.id;
  const { revision, promotedMs, heldAt } = before.stable;
  const stable: Promoted = differs(before.stable, version)
    ? { ...before.stable, heldAt: isBehind(before) ? heldAt : (previous ?? heldAt) }
    : { ...version, revision: revision ?? version.revision, promotedMs, heldAt };
  const rejected = before.rejected
    .map((one) => ({ ...one, held: one.held && one.id === version.id && !one.refused }))
    .filter(({ failures, held }) => failures > 0 || held);
  const release = before.release && following(before.release, declared, accepted);
  const record = { ...before, declared, stable, rejected, release };
  const rejection = moved && isBehind(record) ? quarantineOf(record) : undefined;
  if (!rejection) return record;
  return withEntry(record, nowMs, {
    event: "failed",
    what: `keep ${labelOf(version, stable)} in quarantine`,
    lines: [`It has failed ${rejection.failures} times, so only belay retry releases it again.`, rejection.reason],
    revision: version.revision,
    release: undefined,
  });
}
