import { DEFAULT_BOUNDS_SECONDS, type Scrape, type ScrapedPod } from "../../analysis/in-memory-provider.ts";
import type { PodProcess } from "../controllers/kubelet.ts";
import type { Pod } from "../controllers/pods.ts";

interface PodCounters extends ScrapedPod {
  scrapes: Scrape[];
  /** When the process that holds these counters started. */
  sinceMs: number;
  requests: number;
  errors: number;
  buckets: number[];
  counted: boolean;
}

const RETENTION_MS = 30 * 60_000;
/** A request's latency is the pod's own latency plus an exponentially distributed time with this mean. */
const MEAN_WORK_MS = 15;

/** Each pod's request counters, and what a metrics server has scraped of them. */
export class RequestCounters {
  readonly #namespaces = new Map<string | undefined, Map<string, PodCounters>>();

  count({ metadata }: Pod, { behaviour, sinceMs }: PodProcess, requests: number): void {
    const { namespace, name } = metadata;
    const byPod = this.#namespaces.get(namespace) ?? new Map<string, PodCounters>();
    let counters = byPod.get(name);
    if (counters?.sinceMs !== sinceMs) {
      const scrapes = counters?.scrapes ?? [];
      counters = { name, scrapes, sinceMs, requests: 0, errors: 0, buckets: [], counted: false };
      this.#namespaces.set(namespace, byPod.set(name, counters));
    }
    counters.counted = true;
    counters.requests += requests;
    counters.errors += requests * behaviour.errorRate;
    for (const [index, boundSeconds] of DEFAULT_BOUNDS_SECONDS.entries()) {
      const within = 1 - Math.exp(-Math.max(0, boundSeconds * 1000 - behaviour.latencyMs) / MEAN_WORK_MS);
      counters.buckets[index] = (counters.buckets[index] ?? 0) + requests * within;
    }
  }

  /** Takes a sample of each pod that has served requests since the previous scrape. */
  scrape(atMs: number): void {
    for (const byPod of this.#namespaces.values()) {
      for (const counters of byPod.values()) {
        const { scrapes, requests, errors, buckets } = counters;
        if (counters.counted) {
          scrapes.push({
            atMs,
            requests: Math.round(requests),
            errors: Math.round(errors),
            buckets: buckets.map(Math.round),
          });
        }
        counters.counted = false;
        while ((scrapes[0]?.atMs ?? atMs) < atMs - RETENTION_MS) scrapes.shift();
        if (scrapes.length === 0) byPod.delete(counters.name);
      }
    }
  }

  pods(namespace: string): Iterable<ScrapedPod> {
    return this.#namespaces.get(namespace)?.values() ?? [];
  }
}
