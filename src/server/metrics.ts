import { Counter, Gauge, Histogram, Registry } from "prom-client";
import type { MetricResult } from "../analysis/port.ts";
import type { Controller, ControllerListener, LeaderApi } from "../controller/port.ts";
import type { ReleaseStatus } from "../release/model/report.ts";

type Sample = [labels: Record<string, string>, value: number | undefined];

/** A gauge whose samples are read from the leader at each scrape. A standby exports no samples for it. */
interface LeaderGauge {
  name: string;
  help: string;
  labels: string[];
  read(leading: LeaderApi): Sample[];
}

const WORKLOAD_LABELS = ["workload_namespace", "kind", "workload"];

/** Uses `workload_namespace` because Prometheus sets `namespace` to the namespace of Belay's own pod. */
function labelsOf(id: string): Record<string, string> {
  const [workload_namespace = "", kind = "", workload = ""] = id.split("/");
  return { workload_namespace, kind, workload };
}

function perRelease(leading: LeaderApi, read: (release: ReleaseStatus) => Sample[]): Sample[] {
  return leading
    .statuses()
    .flatMap(({ workload, release }) =>
      release ? read(release).map(([labels, value]): Sample => [{ ...labelsOf(workload), ...labels }, value]) : [],
    );
}

const FINAL_EVENTS = ["promoted", "rolled-back", "failed"];
const TRACKS = ["stable", "canary"] as const;

const LEADER_GAUGES: LeaderGauge[] = [
  {
    name: "belay_sync_state",
    help: "1 for the state of the newest commit.",
    labels: ["state"],
    read: ({ sync }) => {
      const now = sync()?.state;
      return ["synced", "refused", "suspended"].map((state) => [{ state }, now && Number(state === now)]);
    },
  },
  {
    name: "belay_sync_objects",
    help: "Objects in the accepted commit, by state.",
    labels: ["state"],
    read: ({ report }) => {
      const now = report();
      const counts = (["declared", "applied", "healthy"] as const).map((state): Sample => [{ state }, now?.[state]]);
      const lists = ["progressing", "failed", "refused", "waiting", "held"] as const;
      return [...counts, ...lists.map((state): Sample => [{ state }, now?.[state].length])];
    },
  },
  {
    name: "belay_workload_phase",
    help: "1 for the phase of each workload that has a policy.",
    labels: [...WORKLOAD_LABELS, "phase"],
    read: ({ statuses }) => statuses().map(({ workload, phase }) => [{ ...labelsOf(workload), phase }, 1]),
  },
  {
    name: "belay_traffic_percent",
    help: "The share of traffic on each version of a workload that is being released.",
    labels: [...WORKLOAD_LABELS, "track"],
    read: (leading) =>
      perRelease(leading, ({ weight }) =>
        TRACKS.map((track) => [{ track }, track === "canary" ? weight : 100 - weight]),
      ),
  },
  {
    name: "belay_release_ready_pods",
    help: "Ready pods of each version of a workload that is being released.",
    labels: [...WORKLOAD_LABELS, "track"],
    read: (leading) => perRelease(leading, ({ pods }) => TRACKS.map((track) => [{ track }, pods[track].ready])),
  },
  {
    name: "belay_release_start_timestamp_seconds",
    help: "When each running release began.",
    labels: WORKLOAD_LABELS,
    read: (leading) => perRelease(leading, ({ startedAt }) => [[{}, Date.parse(startedAt) / 1000]]),
  },
  {
    name: "belay_check_value",
    help: "What the last check of a running release measured.",
    labels: [...WORKLOAD_LABELS, "metric", "track"],
    read: (leading) =>
      perRelease(leading, ({ checks }) =>
        checks.flatMap((check) => TRACKS.map((track): Sample => [{ metric: check.name, track }, check[track]])),
      ),
  },
  {
    name: "belay_unpushed",
    help: "Log entries and reverts that have not been pushed to git yet.",
    labels: ["what"],
    read: ({ unpushed }) => {
      const { releases, syncs, reverts } = unpushed();
      return [
        [{ what: "entries" }, releases.length + syncs.length],
        [{ what: "reverts" }, reverts],
      ];
    },
  },
  {
    name: "belay_last_poll_timestamp_seconds",
    help: "When this leader last read the watched branch; 0 if it never has.",
    labels: [],
    read: ({ polledMs }) => [[{}, (polledMs() ?? 0) / 1000]],
  },
];

export interface ServerMetrics extends ControllerListener {
  registry: Registry;
  checked(workload: string, results: readonly MetricResult[]): void;
  /** Drops the counters of a workload that is gone. */
  forget(workload: string): void;
}

export function createMetrics(controller: Controller): ServerMetrics {
  const registry = new Registry();
  const registers = [registry];
  const gauge = (name: string, help: string, labelNames: string[], read: () => Sample[]): Gauge =>
    new Gauge({
      name,
      help,
      labelNames,
      registers,
      collect() {
        const samples = read();
        this.reset();
        if (labelNames.length === 0) this.remove();
        for (const [labels, value] of samples) if (value !== undefined) this.set(labels, value);
      },
    });
  const counter = (name: string, help: string, labelNames: string[]): Counter =>
    new Counter({ name, help, labelNames, registers });

  gauge("belay_leader", "1 on the leader, 0 on a standby.", [], () => [[{}, controller.leading() ? 1 : 0]]);
  gauge("process_resident_memory_bytes", "Resident memory.", [], () => [[{}, process.memoryUsage.rss()]]);
  for (const { name, help, labels, read } of LEADER_GAUGES) {
    gauge(name, help, labels, () => {
      const leading = controller.leading();
      return leading ? read(leading) : [];
    });
  }
  const events = counter("belay_release_events_total", "Entries of the release log.", [...WORKLOAD_LABELS, "event"]);
  const checks = counter("belay_checks_total", "Checks of one metric, by verdict.", [
    ...WORKLOAD_LABELS,
    "metric",
    "verdict",
  ]);
  const repairs = counter("belay_drift_repairs_total", "Drifted objects that were restored to match git.", []);
  const durations = new Histogram({
    name: "belay_work_duration_seconds",
    help: "Polls of git, syncs and pushes, by result.",
    labelNames: ["work", "result"],
    buckets: [0.05, 0.25, 1, 5, 30, 120],
    registers,
  });
  const counted = new Map<string, Map<string, () => void>>();
  const count = (metric: Counter, workload: string, more: Record<string, string>, by = 1): void => {
    const labels = { ...labelsOf(workload), ...more };
    const removals = counted.get(workload) ?? new Map<string, () => void>();
    counted.set(
      workload,
      removals.set(JSON.stringify(more), () => metric.remove(labels)),
    );
    metric.inc(labels, by);
  };
  return {
    registry,
    entry({ event, status: { workload } }) {
      // Starts each series at 0. A series that first appears at 1 shows no increase, so a workload's first rollback
      // would fire no alert.
      for (const ending of FINAL_EVENTS) count(events, workload, { event: ending }, 0);
      count(events, workload, { event });
    },
    sync: ({ repaired = [] }) => repairs.inc(repaired.length),
    timed: (work, durationMs, ok) => durations.observe({ work, result: ok ? "ok" : "error" }, durationMs / 1000),
    checked(workload, results) {
      for (const { name, verdict } of results) count(checks, workload, { metric: name, verdict });
    },
    forget(workload) {
      for (const remove of counted.get(workload)?.values() ?? []) remove();
      counted.delete(workload);
    },
  };
}
