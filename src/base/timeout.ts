import type { Clock } from "./clock.ts";

export interface TimeoutOptions {
  clock: Clock;
  timeoutMs: number;
  /** What to reject with when time is up. */
  timeoutError: Error;
  signal?: AbortSignal;
}

/** Rejects when time is up or the signal aborts, even if the work ignores the signal that it is given. */
export function withTimeout<T>(
  { clock, timeoutMs, timeoutError, signal }: TimeoutOptions,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  if (signal?.aborted) return Promise.reject(signal.reason);
  const limit = new AbortController();
  const forward = (): void => limit.abort(signal?.reason);
  const cancel = clock.after(timeoutMs, () => limit.abort(timeoutError));
  signal?.addEventListener("abort", forward);
  return new Promise<T>((resolve, reject) => {
    limit.signal.addEventListener("abort", () => reject(limit.signal.reason));
    work(limit.signal).then(resolve, reject);
  }).finally(() => {
    cancel();
    signal?.removeEventListener("abort", forward);
  });
}
