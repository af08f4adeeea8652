import type { Clock } from "../base/clock.ts";
import { groupOf } from "../base/object.ts";
import { ClusterError, KIND_UNAVAILABLE, type KindRef } from "../cluster/port.ts";
import { kindId } from "./kind-id.ts";

/** Long enough for the API server to fill its cache of a new custom kind. */
const MAX_WAIT_MS = 3000;

/** Groups without a dot in their name, such as `apps`, are built in too. */
const BUILT_IN_GROUPS = new Set(
  [
    ...["admissionregistration", "apiextensions", "apiregistration", "certificates", "coordination", "discovery"],
    ...["events", "flowcontrol.apiserver", "networking", "node", "rbac.authorization", "resource", "scheduling"],
    "storage",
  ].map((name) => `${name}.k8s.io`),
);

/** Whether a CRD or an aggregated API serves the kind, which can then be down while the API server is up. */
export function isExtension({ apiVersion }: KindRef): boolean {
  const group = groupOf(apiVersion);
  return group.includes(".") && !BUILT_IN_GROUPS.has(group);
}

/** A request about this kind has no answer yet. It continues in the background. */
export class SlowKindError extends ClusterError {
  constructor({ apiVersion, kind }: KindRef) {
    super(504, KIND_UNAVAILABLE, `the API server is slow to answer for ${kind} in ${apiVersion}`);
  }
}

/**
 * Keeps a custom kind that does not answer, as when its conversion webhook hangs, from delaying other kinds. Requests
 * about built-in kinds are always awaited, since other objects must be applied after them.
 */
export class SlowKinds {
  readonly #clock: Clock;
  readonly #onAnswer: () => void;
  /** For each kind, how many requests are still running although their caller has stopped waiting. */
  readonly #overdue = new Map<string, number>();
  /** Why a read failed, for each kind whose reads are slow to fail. */
  readonly #readErrors = new Map<string, unknown>();
  readonly #rereading = new Set<string>();

  /** `onAnswer` is called when a kind's overdue requests have all ended, or it can be read again. */
  constructor(clock: Clock, onAnswer: () => void) {
    this.#clock = clock;
    this.#onAnswer = onAnswer;
  }

  /** Runs the request, and throws a SlowKindError if it is overdue. While one is, others of its kind are not started. */
  limit<T>(kind: KindRef, request: () => Promise<T>, onLateError?: (error: unknown) => void): Promise<T> {
    if (!isExtension(kind)) return request();
    const id = kindId(kind);
    if (this.#overdue.has(id)) return Promise.reject(new SlowKindError(kind));
    const running = request();
    return new Promise((resolve, reject) => {
      const cancel = this.#clock.after(MAX_WAIT_MS, () => {
        this.#overdue.set(id, (this.#overdue.get(id) ?? 0) + 1);
        void running.catch((error: unknown) => onLateError?.(error)).finally(() => this.#overdueEnded(id));
        reject(new SlowKindError(kind));
      });
      running.then(resolve, reject).finally(cancel);
    });
  }

  /**
   * Like `limit`, for the lookup or first list that all objects of a kind need. Once that has been slow to fail, its
   * error is thrown at once, and the request is repeated in the background until it succeeds.
   */
  read<T>(kind: KindRef, request: () => Promise<T>): Promise<T> {
    const id = kindId(kind);
    if (!this.#readErrors.has(id)) return this.limit(kind, request, (error) => this.#readErrors.set(id, error));
    if (!this.#rereading.has(id)) void this.#reread(id, request);
    return Promise.reject(this.#readErrors.get(id));
  }

  async #reread(id: string, request: () => Promise<unknown>): Promise<void> {
    this.#rereading.add(id);
    try {
      await request();
      this.#readErrors.delete(id);
      this.#onAnswer();
    } catch (error) {
      this.#readErrors.set(id, error);
    } finally {
      this.#rereading.delete(id);
    }
  }

  #overdueEnded(id: string): void {
    const left = (this.#overdue.get(id) ?? 1) - 1;
    if (left > 0) this.#overdue.set(id, left);
    else if (this.#overdue.delete(id)) this.#onAnswer();
  }
}
