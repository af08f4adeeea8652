import { INSTANCE_LABEL, type KubeObject } from "../../base/object.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { shortenMessage } from "../../base/text.ts";
import { ClusterError } from "../../cluster/port.ts";
import type { DeclaredObject } from "../../source/port.ts";
import { PRUNE_ANNOTATION, REPLACE_ANNOTATION } from "../annotations.ts";
import type { SyncNote } from "../report.ts";
import { isSecret } from "../request-body.ts";

const IMMUTABLE =
  /immutable|may not change once set|cannot change roleRef|updates to .* are forbidden|pod updates may not change|may not be changed in an update/i;
const MAX_REASON_CHARACTERS = 1000;

export function isConflict(error: unknown): boolean {
  return error instanceof ClusterError && error.status === 409;
}

/** True only if the API server names an immutable field. No other validation error may lead to a replacement. */
export function isImmutableFieldError(error: unknown): error is ClusterError {
  if (!(error instanceof ClusterError) || error.status !== 422) return false;
  return error.causes.some(({ message = "" }) => IMMUTABLE.test(message.replace(/"(?:[^"\\]|\\.)*"/g, "")));
}

export function assertNotForeign(live: KubeObject, instance: string): void {
  const owner = live.metadata.labels?.[INSTANCE_LABEL];
  if (owner === undefined || owner === instance) return;
  throw new Problem(`it belongs to the Belay instance "${owner}"`, {
    remedy: `Declare it in one place. To move it here, annotate it ${PRUNE_ANNOTATION}: "false" there, and then remove it there.`,
  });
}

/** Whether the object contains values that are encrypted in git. */
export function isDecrypted(declared: DeclaredObject | undefined): boolean {
  return (declared?.decrypted?.length ?? 0) > 0;
}

/** Explains to the user why an object was not applied. */
export function describeApplyError(error: unknown, declared: DeclaredObject): Pick<SyncNote, "reason" | "remedy"> {
  if (error instanceof Problem) return { reason: error.message, remedy: error.remedy };
  // The cluster client removes a Secret's values from errors, but cannot know that another object holds decrypted ones.
  const mayQuote = isDecrypted(declared) && !isSecret(declared.object) && !isImmutableFieldError(error);
  if (mayQuote && error instanceof ClusterError && error.status !== 0) {
    const where = error.causes.flatMap(({ field }) => field ?? []).join(", ");
    return {
      reason: `the API server answered ${error.status} ${error.reason}${where && ` for ${where}`}`,
      remedy: "Its message may quote a decrypted value: apply the object with kubectl --dry-run=server to read it.",
    };
  }
  if (error instanceof ClusterError && error.kindUnavailable && error.status === 429) {
    return {
      reason: `the API server cannot read objects of this kind: ${shortenMessage(error.message, MAX_REASON_CHARACTERS)}`,
      remedy: "Check the conversion webhook of its CustomResourceDefinition.",
    };
  }
  if (!isImmutableFieldError(error)) return { reason: shortenMessage(describeError(error), MAX_REASON_CHARACTERS) };
  const fields = error.causes.filter(({ message = "" }) => IMMUTABLE.test(message)).map(({ field }) => field);
  const named = [...new Set(fields.filter(Boolean))].join(", ") || "a field";
  return {
    reason: `${named} cannot be changed on an existing object (immutable)`,
    remedy: `Undo the change, or annotate the object ${REPLACE_ANNOTATION}: "true" to have it deleted and created again.`,
  };
}
