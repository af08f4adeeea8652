import { Problem } from "../../base/problem.ts";
import type { UpstreamInstance } from "../../policy/schema/rollout.ts";
import type { WorkloadStatus } from "../../release/model/report.ts";
import type { GitHistory } from "../../release/reconciler/port.ts";
import type { Source } from "../../source/port.ts";
import type { WatchedBranch } from "./watched-branch.ts";

/** Admitting a commit asks about every workload, so answers are shared until `forget`. */
export class HistoryReader implements GitHistory {
  readonly #branch: WatchedBranch;
  readonly #tip: () => string | undefined;
  readonly #statuses = new Map<"own", Promise<Map<string, WorkloadStatus>>>();
  readonly #sources = new Map<string, Promise<Source | undefined>>();

  /** `tip` gives the last good commit. */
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
    return (await journal.published({ instance, branch }, signal)).workloads;
  }
}

/** A source is as large as the repository. */
const MAX_CACHE_ENTRIES = 4;

function loadCached<Key, Value>(kept: Map<Key, Promise<Value>>, key: Key, load: () => Promise<Value>): Promise<Value> {
  const known = kept.get(key);
  if (known) return known;
  const loading = load();
  const [oldest] = kept.keys();
  if (oldest !== undefined && kept.size >= MAX_CACHE_ENTRIES) kept.delete(oldest);
  kept.set(key, loading);
  loading.catch(() => kept.delete(key));
  return loading;
}
