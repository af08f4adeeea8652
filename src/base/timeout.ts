import type { Clock } from "./clock.ts";

export interface TimeoutOptions {
  clock: Clock;
  timeoutMs: number;
  /** The error to reject with on a timeout. */
  timeoutError: Error;
  signal?: AbortSignal;
}

/** Rejects on a timeout or when the signal aborts, even if `work` ignores the signal that it is given. */
export function withTimeout<T>(
  { clock, timeoutMs, timeoutError, signal }: TimeoutOptions,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  if (signal?.aborted) return Promise.reject(signal.reason);
  const controller = new AbortController();
  const forward = (): void => controller.abort(signal?.reason);
  const cancel = clock.after(timeoutMs, () => controller.abort(timeoutError));
  signal?.addEventListener("abort", forward);
  return new Promise<T>((resolve, reject) => {
    controller.signal.addEventListener("abort", () => reject(controller.signal.reason));
    work(controller.signal).then(resolve, reject);
  }).finally(() => {
    cancel();
    signal?.removeEventListener("abort", forward);
  });
}
