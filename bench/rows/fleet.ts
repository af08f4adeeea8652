// Many releases from one commit. Their stages move only a router's weight, so none waits for a pod.
import { isReady } from "../../src/sandbox/controllers/pods.ts";
import type { TestCluster } from "../../test/e2e/harness/cluster.ts";
import { appFiles, appNames, policyFile } from "../support/apps.ts";
import { Daemon, openCluster, remoteWith } from "../support/daemon.ts";
import { count, median, mib, quantile, type Result, type Trial, time } from "../support/report.ts";
import { type Observation, timelineOf } from "../support/timeline.ts";
import { cpuMs, memoryMiB } from "../support/usage.ts";

const STAGE_MS = 10_000;
const WEIGHTS = [10, 20, 30, 40];
const WEIGHT_ANNOTATION = "nginx.ingress.kubernetes.io/canary-weight";
const PUSHES = 'belay_work_duration_seconds_count{work="push"';

function policyWith(stageMs: number): Record<string, string> {
  const stages = WEIGHTS.map((weight) => ({ weight, replicas: 1, duration: `${stageMs}ms` }));
  return policyFile({ strategy: "canary", traffic: { router: "nginx" }, stages, drain: "1s", progressDeadline: "10m" });
}

/** For each change of stage, how much longer than declared the router kept the weight before it. */
function lateness(ingresses: Observation[], stageMs: number): number[] {
  const since = new Map<string, number>();
  const late: number[] = [];
  for (const { atMs, object } of ingresses) {
    const stage = WEIGHTS.indexOf(Number(object.metadata.annotations?.[WEIGHT_ANNOTATION]));
    if (stage < 0 || since.has(`${object.metadata.name}/${stage}`)) continue;
    since.set(`${object.metadata.name}/${stage}`, atMs);
    const beforeMs = since.get(`${object.metadata.name}/${stage - 1}`);
    if (beforeMs !== undefined) late.push(atMs - beforeMs - stageMs);
  }
  return late;
}

async function releaseAll(cluster: TestCluster, belay: Daemon, names: string[], version: number, stageMs: number) {
  const ingresses = await timelineOf(cluster, { apiVersion: "networking.k8s.io/v1", kind: "Ingress" });
  const [cpuBefore, pushesBefore] = [cpuMs(belay.pid), await belay.metric(PUSHES)];
  const { revision, wokenMs } = await belay.push({
    ...appFiles(names, { version, replicas: 1 }),
    ...policyWith(stageMs),
  });
  const entries = () => belay.lines.filter((line) => line.event && line.revision === revision);
  await belay.program.until(() => entries().filter(({ event }) => event === "promoted").length === names.length);
  const wallMs = Date.now() - wokenMs;
  await belay.rested();
  return {
    late: lateness(ingresses, stageMs),
    entries: entries().length,
    pushes: (await belay.metric(PUSHES)) - pushesBefore,
    spent: `${time(wallMs)} in all (CPU ${time(cpuMs(belay.pid) - cpuBefore)})`,
  };
}

export async function* fleet(trial: Trial): AsyncGenerator<Result> {
  const names = appNames(trial.sized(200));
  const cluster = await openCluster({ nodes: 3 });
  cluster.kubelet.misbehave({}, { graceful: false });
  const belay = new Daemon(
    cluster,
    remoteWith(cluster, { ...appFiles(names, { replicas: 1 }), ...policyWith(STAGE_MS) }),
    trial,
  );
  await belay.program.until(() => cluster.kubelet.pods().filter(({ pod }) => isReady(pod)).length === names.length);
  await belay.rested();
  const one = await releaseAll(cluster, belay, names.slice(0, 1), 2, 1000);
  const all = await releaseAll(cluster, belay, names, 3, STAGE_MS);
  const timely = all.late.filter((lateMs) => lateMs <= 1000).length / all.late.length;
  yield {
    work: `${names.length} releases at once: ${all.late.length} stage changes`,
    belay: `${(100 * timely).toFixed(1)}% within 1 s; median ${time(median(all.late))}, 99th percentile ${time(quantile(all.late, 0.99))}`,
    baseline: `one release: median ${time(median(one.late))}`,
    target: "99% within 1 s",
    met: timely >= 0.99,
  };
  yield {
    work: `${names.length} releases at once: the log`,
    belay: `${count(all.entries)} commits in ${all.pushes} pushes; ${all.spent}; ${mib(memoryMiB(belay.pid).peak)}`,
    baseline: `one release: ${one.entries} commits in ${one.pushes} pushes`,
    target: "batched",
    met: all.pushes <= all.entries / 2,
  };
  await belay.stop();
  await cluster.stop();
}
