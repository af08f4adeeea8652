import type { MetricResult } from "../analysis/port.ts";
import type { ReleaseStatus, WorkloadStatus } from "../release/model/report.ts";
import type { CheckSeries, ChecksReply, ReleaseProgress } from "./replies.ts";

const MAX_POINTS = 240;
const MAX_WORKLOADS = 200;

interface ReleaseChecks {
  release: string;
  course: ReleaseProgress;
  checkedAt?: string;
  weight: number;
  series: Map<string, CheckSeries>;
}

/** Remembers the course and recent checks of the latest releases. A status has one check, and no ended stages. */
export class CheckHistory {
  readonly #byWorkload = new Map<string, ReleaseChecks>();

  /** Gives the results that are new in this status. */
  record(workload: string, status: WorkloadStatus | undefined): readonly MetricResult[] {
    if (!status) this.#byWorkload.delete(workload);
    const { release, last } = status ?? {};
    if (release) {
      const kept = this.#track(workload, release, status?.phase === "promoting" || status?.phase === "probation");
      if (!release.checkedAt || kept.checkedAt === release.checkedAt) return [];
      kept.weight = release.weight;
      return this.#add(kept, release.checkedAt, release.checks);
    }
    const kept = this.#byWorkload.get(workload);
    return kept?.checkedAt && last?.release === kept.release && this.#hasUnrecorded(kept, last.checks)
      ? this.#add(kept, last.endedAt, last.checks)
      : [];
  }

  get(workload: string): ChecksReply {
    const kept = this.#byWorkload.get(workload);
    return { release: kept?.release, course: kept?.course, series: [...(kept?.series.values() ?? [])] };
  }

  #track(workload: string, release: ReleaseStatus, promoting: boolean): ReleaseChecks {
    const { id, strategy, router, startedAt, stages, stage } = release;
    const latest = this.#byWorkload.get(workload);
    const before = latest?.release === id ? latest : undefined;
    const course = { strategy, router, startedAt, stages, stage, cleared: before?.course.cleared || promoting };
    const kept: ReleaseChecks = { release: id, weight: 0, series: new Map(), ...before, course };
    this.#byWorkload.delete(workload);
    this.#byWorkload.set(workload, kept);
    const [oldest] = this.#byWorkload.keys();
    if (oldest !== undefined && this.#byWorkload.size > MAX_WORKLOADS) this.#byWorkload.delete(oldest);
    return kept;
  }

  /** The check that ends a release may show only in its outcome. */
  #hasUnrecorded({ series }: ReleaseChecks, results: readonly MetricResult[]): boolean {
    return results.some(({ name, verdict, canary }) => {
      const point = series.get(name)?.points.at(-1);
      return point?.verdict !== verdict || point.canary !== canary;
    });
  }

  #add(kept: ReleaseChecks, at: string, results: readonly MetricResult[]): readonly MetricResult[] {
    const { series, weight } = kept;
    for (const { name, unit, min, max, verdict, canary, stable } of results) {
      const points = [...(series.get(name)?.points ?? []), { at, verdict, weight, canary, stable }];
      series.set(name, { name, unit, min, max, points: points.slice(-MAX_POINTS) });
    }
    kept.checkedAt = at;
    return results;
  }
}
