import { spawnSync } from "node:child_process";
import { setTimeout as delay } from "node:timers/promises";
import { appFiles, appNames, policyFile } from "../support/apps.ts";
import { Daemon, onCluster, remoteWith } from "../support/daemon.ts";
import { median, mib, type Result, type Trial, time } from "../support/report.ts";
import { cpuMs, memoryMiB, openHandles } from "../support/usage.ts";

const MINUTES = 30;
const PUSH_EVERY_MS = 10_000;
const SAMPLE_EVERY_MS = 1000;
const CRASH_EVERY = 7;
const NAMES = appNames(5);
const POLICY = {
  strategy: "canary",
  traffic: { router: "nginx" },
  stages: [20, 50].map((weight) => ({ weight, duration: "2s" })),
  analysis: { interval: "1s" },
  drain: "1s",
};

type Sample = Record<"memory" | "handles" | "disk", number>;

function sample({ pid, workDir }: Daemon): Sample {
  const kib = Number.parseInt(spawnSync("du", ["-sk", workDir], { encoding: "utf8" }).stdout, 10);
  return { memory: memoryMiB(pid).now, handles: openHandles(pid), disk: kib / 1024 };
}

function judge(work: string, minutes: Sample[], field: keyof Sample, show: (value: number) => string): Result {
  const values = minutes.map((minute) => minute[field]);
  const settled = values.slice(Math.min(4, values.length - 1));
  const [fifth, last] = [settled[0] as number, settled.at(-1) as number];
  return {
    work: `${work}: ${field}`,
    belay: `${show(last)} in the last minute, ${show(Math.max(...settled))} at most`,
    baseline: `the fifth minute: ${show(fifth)}`,
    target: "flat, within 10%",
    met: last <= 1.1 * fifth,
  };
}

export async function* soak(trial: Trial): AsyncGenerator<Result> {
  yield* await onCluster({ nodes: 1 }, async (cluster) => {
    const files = { ...appFiles(NAMES, { replicas: 1 }), ...policyFile(POLICY) };
    const belay = new Daemon(cluster, remoteWith(cluster, files), trial);
    await belay.synced();
    const minutes: Sample[] = [];
    const startMs = Date.now();
    for (let pushes = 1; minutes.length < trial.sized(MINUTES); ) {
      const samples: Sample[] = [];
      for (; samples.length < 60_000 / SAMPLE_EVERY_MS; pushes++) {
        const [name, version] = [NAMES[pushes % NAMES.length] as string, pushes + 1];
        if (pushes % CRASH_EVERY === 0) cluster.kubelet.misbehave({ image: `${name}:v${version}` }, { crashes: true });
        await belay.push(appFiles([name], { version, replicas: 1 }));
        for (let leftMs = PUSH_EVERY_MS - SAMPLE_EVERY_MS; leftMs >= 0; leftMs -= SAMPLE_EVERY_MS) {
          await delay(Math.max(0, startMs + pushes * PUSH_EVERY_MS - leftMs - Date.now()));
          samples.push(sample(belay));
        }
      }
      const of = (field: keyof Sample): number => median(samples.map((each) => each[field]));
      // The clone swells and is packed a few times a minute, so the middle sample would tell only where the turns fell.
      const disk = samples.reduce((sum, each) => sum + each.disk, 0) / samples.length;
      minutes.push({ memory: of("memory"), handles: of("handles"), disk });
      console.error(`minute ${minutes.length}: ${mib(of("memory"))}, ${of("handles")} handles, ${mib(disk)} on disk`);
    }
    const ended = (event: string): number => belay.lines.filter((line) => line.event === event).length;
    const work = `Soak of ${minutes.length} minutes`;
    return [
      {
        work,
        belay: `${ended("promoted")} promoted, ${ended("rolled-back")} rolled back (CPU ${time(cpuMs(belay.pid))})`,
        baseline: "",
      },
      judge(work, minutes, "memory", mib),
      judge(work, minutes, "handles", String),
      judge(work, minutes, "disk", mib),
    ];
  });
}
