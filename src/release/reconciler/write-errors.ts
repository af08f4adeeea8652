import { describeRef, type KubeObject, refOf } from "../../base/object.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { ClusterError } from "../../cluster/port.ts";
import { isImmutableFieldError } from "../../sync/apply/errors.ts";
import type { WorkloadSpec } from "../model/record.ts";

/** The API server is well, but an admission webhook that must see the write is not. The write has not happened. */
export function isWebhookDown(error: unknown): boolean {
  return error instanceof ClusterError && error.status === 500 && error.message.includes("failed calling webhook");
}

/** Whether one write was turned down while others may pass, so that checks and rollbacks must go on. */
export function isWriteRejected(error: unknown): boolean {
  if (error instanceof Problem || isWebhookDown(error)) return true;
  return error instanceof ClusterError && !error.transient && error.status !== 409;
}

/** For the log and the status. Validation and webhooks quote what they were sent, which may have been decrypted. */
export function describeWriteError(error: unknown, { decrypted }: WorkloadSpec, object?: KubeObject): string {
  if (!(error instanceof ClusterError)) return describeError(error);
  const refuses = `the API server refuses ${object ? describeRef(refOf(object)) : "a request"}`;
  if (!decrypted || isWebhookDown(error)) return `${refuses}: ${error.message}`;
  const fields = [...new Set(error.causes.flatMap(({ field }) => field ?? []))].join(", ");
  const why = `${error.status} ${error.reason}${fields && ` for ${fields}`}${isImmutableFieldError(error) ? ", immutable" : ""}`;
  return `${refuses} (${why}); its message may quote a decrypted value, so read it with kubectl --dry-run=server`;
}
