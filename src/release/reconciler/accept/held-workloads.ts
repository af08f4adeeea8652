// A workload whose record cannot be read or saved is held: Belay neither applies nor prunes its objects, since only the
// record could say which version they should have. Other workloads go on.
import { describeRef, type KubeObject, keyOf } from "../../../base/object.ts";
import { mapConcurrently } from "../../../base/parallel.ts";
import { referencesOf } from "../../../base/pod-references.ts";
import { imagesOf, templateOf } from "../../../base/pod-template.ts";
import { describeError, type Problem } from "../../../base/problem.ts";
import type { UnreadableRecord } from "../../../cluster/records.ts";
import type { Source } from "../../../source/port.ts";
import type { WorkloadStatus } from "../../model/report.ts";
import { WORKLOAD_KINDS } from "../../workloads/registry.ts";
import type { ReconcilerContext } from "../context.ts";
import { RevisionIndex } from "./revision-index.ts";

export interface HeldWorkload {
  status: WorkloadStatus;
  /** The `keyOf` of each object that must be left as it is. */
  objects: string[];
}

function parseKey(key: string): { kind: string; namespace?: string; name: string } {
  const [, kind = "", namespace, name = key] = key.split("/");
  return { kind, namespace, name };
}

/** Turns a workload's `keyOf` into its `namespace/Kind/name`. */
export function workloadIdOfKey(key: string): string {
  return describeRef(parseKey(key));
}

export function heldStatus(status: WorkloadStatus, error: Problem): WorkloadStatus {
  return { ...status, phase: "quarantined", message: `The workload is left as it is: ${describeError(error)}` };
}

/** The objects of the commit that a release of this workload may be overriding. */
function declaredObjects(context: ReconcilerContext, source: Source, index: RevisionIndex, key: string): KubeObject[] {
  const [workload, version, policy] = [index.lookup(key), index.version(key), source.policies.get(key)];
  const routes = workload && policy ? index.specFor(workload, policy, context.clock.now()).routes : [];
  return [...(version?.config ?? []), ...(version?.services ?? []), ...routes];
}

export async function holdUnreadable(
  context: ReconcilerContext,
  source: Source,
  unreadable: readonly UnreadableRecord[],
): Promise<HeldWorkload[]> {
  if (unreadable.length === 0) return [];
  const { cluster, history, clock, signal } = context;
  const index = new RevisionIndex(source, context.key);
  return mapConcurrently(unreadable, async (error) => {
    const ref = parseKey(error.id);
    const workload = describeRef(ref);
    const kind = WORKLOAD_KINDS.find(({ kind }) => kind === ref.kind);
    const [live, published] = await Promise.all([
      kind && cluster.get({ ...kind, ...ref }, { signal }),
      history.status(workload, signal),
    ]);
    const template = live ? templateOf(live) : {};
    // The status file's facts are kept, because the record will be rebuilt from them.
    const status: WorkloadStatus = published ?? {
      workload,
      phase: "stable",
      message: "",
      stable: { images: imagesOf(template), promotedAt: new Date(clock.now()).toISOString() },
      rejected: [],
    };
    const mounted = referencesOf(template, ref.namespace).map(({ key }) => key);
    return {
      status: heldStatus({ ...status, release: undefined }, error),
      objects: [error.id, ...mounted, ...declaredObjects(context, source, index, error.id).map(keyOf)],
    };
  });
}
