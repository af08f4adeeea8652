import type { Reply } from "./service-proxy.ts";

interface Sample {
  /** When it was sent, in milliseconds since the epoch. */
  atMs: number;
  status: number;
  version?: string;
  pod?: string;
  /** Why nothing answered. */
  error?: string;
}

export interface Load {
  /** In the order answered. */
  readonly samples: Sample[];
  /** Unanswered, or answered with 5xx. */
  readonly failures: Sample[];
  /** Unanswered, or answered with an error by something other than a pod. A bad version's own 500s are not among them. */
  readonly dropped: Sample[];
  /** Replies by version, of the requests sent in that span. */
  byVersion(fromMs?: number, untilMs?: number): Record<string, number>;
  /** `byVersion` for each step of time. */
  timeline(stepMs?: number): Record<string, number>[];
  /** Waits for the requests in flight. */
  stop(): Promise<void>;
}

/** Sends at a steady rate, whether or not earlier requests have been answered. */
export function startLoad(send: () => Promise<Pick<Reply, "status"> & Partial<Reply>>, { rate = 100 } = {}): Load {
  const samples: Sample[] = [];
  const flying = new Set<Promise<unknown>>();
  const startMs = Date.now();
  let owed = 0;
  let lastMs = startMs;
  const timer = setInterval(() => {
    const atMs = Date.now();
    // After a stall, catching up in full would only cause the next one.
    owed += (Math.min(atMs - lastMs, 500) * rate) / 1000;
    lastMs = atMs;
    for (; owed >= 1; owed--) {
      const flight = send().then(({ status, version, pod, body }) => {
        samples.push({ atMs, status, version, pod, ...(status === 0 && { error: body }) });
        flying.delete(flight);
      });
      flying.add(flight);
    }
  }, 20).unref();
  const failures = (): Sample[] => samples.filter(({ status }) => status === 0 || status >= 500);
  const byVersion = (fromMs = 0, untilMs = Number.POSITIVE_INFINITY): Record<string, number> => {
    const counts: Record<string, number> = {};
    for (const { atMs, version } of samples) {
      if (version && atMs >= fromMs && atMs < untilMs) counts[version] = (counts[version] ?? 0) + 1;
    }
    return counts;
  };
  return {
    samples,
    get failures() {
      return failures();
    },
    get dropped() {
      return failures().filter(({ pod }) => !pod);
    },
    byVersion,
    timeline: (stepMs = 1000) =>
      Array.from({ length: Math.floor((lastMs - startMs) / stepMs) + 1 }, (_, step) =>
        byVersion(startMs + step * stepMs, startMs + (step + 1) * stepMs),
      ),
    async stop() {
      clearInterval(timer);
      await Promise.all(flying);
    },
  };
}
