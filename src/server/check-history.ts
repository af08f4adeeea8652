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

/**
 * Keeps the stages and recent checks of each workload's latest release in memory, for the dashboard's charts. A
 * workload's status has only the latest check, and drops the stages when the release ends.
 */
export class CheckHistory {
  readonly #byWorkload = new Map<string, ReleaseChecks>();

  /** Records a status, and returns the metric results that had not been seen before. */
  record(workload: string, status: WorkloadStatus | undefined): readonly MetricResult[] {
    if (!status) this.#byWorkload.delete(workload);
    const { release, last } = status ?? {};
    if (release) {
      const history = this.#track(workload, release, status?.phase === "promoting" || status?.phase === "probation");
      if (!release.checkedAt || history.checkedAt === release.checkedAt) return [];
      history.weight = release.weight;
      return this.#add(history, release.checkedAt, release.checks);
    }
    const history = this.#byWorkload.get(workload);
    return history?.checkedAt && last?.release === history.release && this.#hasUnrecorded(history, last.checks)
      ? this.#add(history, last.endedAt, last.checks)
      : [];
  }

  get(workload: string): ChecksReply {
    const history = this.#byWorkload.get(workload);
    return { release: history?.release, course: history?.course, series: [...(history?.series.values() ?? [])] };
  }

  #track(workload: string, release: ReleaseStatus, promoting: boolean): ReleaseChecks {
    const { id, strategy, router, startedAt, stages, stage } = release;
    const latest = this.#byWorkload.get(workload);
    const before = latest?.release === id ? latest : undefined;
    const course = { strategy, router, startedAt, stages, stage, cleared: before?.course.cleared || promoting };
    const history: ReleaseChecks = { release: id, weight: 0, series: new Map(), ...before, course };
    this.#byWorkload.delete(workload);
    this.#byWorkload.set(workload, history);
    const [oldest] = this.#byWorkload.keys();
    if (oldest !== undefined && this.#byWorkload.size > MAX_WORKLOADS) this.#byWorkload.delete(oldest);
    return history;
  }

  /**
   * The check that ends a release may appear only in the release's outcome, and never in the running release's status.
   */
  #hasUnrecorded({ series }: ReleaseChecks, results: readonly MetricResult[]): boolean {
    return results.some(({ name, verdict, canary }) => {
      const point = series.get(name)?.points.at(-1);
      return point?.verdict !== verdict || point.canary !== canary;
    });
  }

  #add(history: ReleaseChecks, at: string, results: readonly MetricResult[]): readonly MetricResult[] {
    const { series, weight } = history;
    for (const { name, unit, min, max, verdict, canary, stable } of results) {
      const points = [...(series.get(name)?.points ?? []), { at, verdict, weight, canary, stable }];
      series.set(name, { name, unit, min, max, points: points.slice(-MAX_POINTS) });
    }
    history.checkedAt = at;
    return results;
  }
}
