import { ClusterError } from "../../../cluster/port.ts";

/** After this many equal answers in a row, a server error is taken to be about the workload. */
const MAX_SERVER_ERRORS = 5;

/**
 * Sorts the errors that occur while a commit is accepted for one workload. After an outage of git or the API server the
 * whole commit is tried again. After any other error, the commit goes on without that workload.
 */
export class WorkloadErrors {
  /** The last server error of each workload, by `keyOf`. */
  readonly #repeated = new Map<string, { message: string; count: number }>();

  isOwnFault(key: string, error: unknown): boolean {
    // Manifests are not checked against the API's schemas, so code that reads one may meet a value of the wrong type.
    if (!(error instanceof ClusterError)) return error instanceof TypeError;
    if (error.kindUnavailable) return true;
    if (!error.transient) return error.status !== 401 && error.status !== 409;
    const last = this.#repeated.get(key);
    this.forget(key);
    if (error.status < 500) return false;
    const count = last?.message === error.message ? last.count + 1 : 1;
    this.#repeated.set(key, { message: error.message, count });
    return count >= MAX_SERVER_ERRORS;
  }

  forget(key: string): void {
    this.#repeated.delete(key);
  }
}
