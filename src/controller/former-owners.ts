import { describeRef, refOf } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import { plural } from "../base/text.ts";
import { ClusterError } from "../cluster/port.ts";
import type { Source } from "../source/port.ts";
import type { ActiveOwner, OwnerSearch } from "../source/units/port.ts";
import type { SyncNote } from "../sync/report.ts";

/** The owners of the commit's objects, each with only those objects. Empty unless the commit is read with --interpret. */
export async function findActiveOwners(source: Source, ports: Omit<OwnerSearch, "units">): Promise<ActiveOwner[]> {
  const search = { ...ports, units: source.units };
  const lists = (source.interpreters ?? []).map((interpreter) =>
    interpreter.findActiveOwners(search).catch((cause: unknown) => {
      if (!(cause instanceof ClusterError) || cause.status !== 403) throw cause;
      throw new Problem(`cannot tell whether ${interpreter.title} is still active: ${cause.message}`, {
        remedy: "Let Belay list that kind. Until then it applies nothing.",
        exitCode: 2,
        cause,
      });
    }),
  );
  return (await Promise.all(lists)).flat().flatMap((owner) => {
    const objects = [...new Set(owner.objects)].filter((key) => source.objects.has(key));
    return objects.length > 0 ? { ...owner, objects } : [];
  });
}

export function ownerNote({ owner, objects, remedy }: ActiveOwner): SyncNote {
  const reason = `it is still active, so Belay does not take over its ${plural(objects.length, "object")}`;
  return { object: describeRef(owner), reason, remedy };
}

/** For an owner that `wasTakenOver`. */
export function resumedOwnerNote({ owner, objects, remedy }: ActiveOwner): SyncNote {
  const reason = `it is active again, so both it and Belay apply its ${plural(objects.length, "object")}, and it may undo a release`;
  return { object: describeRef(owner), reason, remedy };
}

/** Whether Belay has taken over from this owner before. Withholding its objects again would end their releases. */
export function wasTakenOver(
  { objects }: ActiveOwner,
  source: Source,
  hasRecord: (workload: string) => boolean,
): boolean {
  return objects.some((key) => {
    const object = source.policies.has(key) ? source.objects.get(key)?.object : undefined;
    return object !== undefined && hasRecord(describeRef(refOf(object)));
  });
}
