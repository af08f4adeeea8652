import { Problem } from "../../base/problem.ts";
import type { UpstreamInstance } from "../../policy/schema/rollout.ts";
import type { WorkloadStatus } from "../../release/model/report.ts";
import type { GitHistory } from "../../release/reconciler/port.ts";
import type { Source } from "../../source/port.ts";
import type { WatchedBranch } from "./watched-branch.ts";

/** Reads status files and old commits. Accepting a commit asks for every workload, so results are cached until then. */
export class HistoryReader implements GitHistory {
  readonly #branch: WatchedBranch;
  readonly #tip: () => string | undefined;
  readonly #statuses = new Map<"own", Promise<Map<string, WorkloadStatus>>>();
  readonly #sources = new Map<string, Promise<Source | undefined>>();

  /** `tip` returns the last accepted commit. */
  constructor(branch: WatchedBranch, tip: () => string | undefined) {
    this.#branch = branch;
    this.#tip = tip;
  }

  clearCache(): void {
    this.#statuses.clear();
    this.#sources.clear();
  }

  async status(workload: string, signal: AbortSignal): Promise<WorkloadStatus | undefined> {
    const statuses = await loadCached(this.#statuses, "own", async () => {
      const { journal } = await this.#branch.access(signal);
      const { workloads } = await journal.published(undefined, signal);
      return new Map(workloads.map((status) => [status.workload, status]));
    });
    return statuses.get(workload);
  }

  async sourceAt(revision: string, signal: AbortSignal): Promise<Source | undefined> {
    const tip = this.#tip();
    if (!tip) throw new Problem("no commit has been read yet");
    return loadCached(this.#sources, revision, () => this.#branch.sourceAt(tip, revision, signal));
  }

  async upstream({ instance, branch }: UpstreamInstance, signal: AbortSignal): Promise<WorkloadStatus[]> {
    const { journal } = await this.#branch.access(signal);
    const { workloads, warnings } = await journal.published({ instance, branch }, signal);
    if (workloads.length === 0 && warnings[0]) throw new Problem(warnings[0]);
    return workloads;
  }
}

/** The cache is small, because one source takes as much memory as the whole repository's objects. */
const MAX_CACHE_ENTRIES = 4;

function loadCached<Key, Value>(cache: Map<Key, Promise<Value>>, key: Key, load: () => Promise<Value>): Promise<Value> {
  const cached = cache.get(key);
  if (cached) return cached;
  const loading = load();
  const [oldest] = cache.keys();
  if (oldest !== undefined && cache.size >= MAX_CACHE_ENTRIES) cache.delete(oldest);
  cache.set(key, loading);
  loading.catch(() => cache.delete(key));
  return loading;
}
