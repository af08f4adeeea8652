import { Problem } from "../../base/problem.ts";
import { workloadId } from "../../base/workload-id.ts";
import { migrateFormat1 } from "./migrate-format-1.ts";
import type { WorkloadRecord } from "./record.ts";
import { workloadRecordSchema } from "./record-schema.ts";

/** Names the record's workload, provided that this much of the record is intact. */
function describeRecord(value: unknown): string {
  const workload = (value as Partial<WorkloadRecord> | null | undefined)?.spec?.workload;
  const isNamed = typeof workload?.kind === "string" && typeof workload.metadata?.name === "string";
  return isNamed ? `the record of ${workloadId(workload)}` : "a workload's record";
}

/**
 * Checks a stored workload record, after migrating it if it has an earlier format. Kubernetes objects and templates
 * are returned as they came, never copied. The error names a field but quotes no value, which could be a secret.
 */
export function parseWorkloadRecord(value: unknown, format: number): WorkloadRecord {
  const record = format === 1 ? migrateFormat1(value) : value;
  const [issue] = workloadRecordSchema.safeParse(record).error?.issues ?? [];
  if (!issue) return record as WorkloadRecord;
  const field = issue.path.length > 0 ? `its field ${issue.path.join(".")}` : "its content";
  throw new Problem(`${describeRecord(record)} is damaged: ${field} is not valid (${issue.message})`);
}
