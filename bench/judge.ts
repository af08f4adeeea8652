// Compares decision rules on simulated releases, through the real state machine and analyzer.
// npm run bench:judge [-- --runs 2000 --only REGEX --rules REGEX --drain 0s]
import { execFile } from "node:child_process";
import { availableParallelism, cpus } from "node:os";
import { parseArgs, promisify } from "node:util";
import { type Policy, rolloutSpec } from "../src/policy/schema/rollout.ts";
import { type CaseResult, runCase, type SimulationCase } from "../src/simulate/run-case.ts";
import type { SimulationConditions } from "../src/simulate/simulated-pods.ts";

const { values } = parseArgs({
  options: {
    runs: { type: "string", default: "2000" },
    only: { type: "string", default: "" },
    rules: { type: "string", default: "" },
    drain: { type: "string" },
    row: { type: "string" },
  },
});

function policyWith(analysis: object): Policy {
  const stages = [10, 20, 30, 40, 50].map((weight) => ({ weight, duration: "1m" }));
  const spec = { targets: [{}], strategy: "canary", traffic: { router: "gateway-api" }, stages, analysis };
  return { name: "bench", ...rolloutSpec.parse({ ...spec, drain: values.drain }) };
}

const limits = [
  { name: "request-success-rate", min: 99 },
  { name: "request-duration", max: 500 },
];

const RULES = {
  "threshold, 1m x 5": policyWith({ interval: "1m", failureLimit: 5, metrics: limits }),
  "threshold, 15s x 1": policyWith({ interval: "15s", failureLimit: 1, metrics: limits }),
  // Every field has its default.
  compare: policyWith({
    metrics: [
      { name: "request-errors", compare: {} },
      { name: "request-latency", compare: {} },
      { name: "request-success-rate", min: 50 },
    ],
  }),
};

type Rerun = (policy: Policy, changes?: Partial<SimulationConditions>) => Promise<CaseResult>;

interface Row extends SimulationCase {
  /** What the comparison must achieve. `rerun` gives the row's result under a rule, with some conditions changed. */
  target?: { says: string; met(compare: CaseResult, rerun: Rerun): boolean | Promise<boolean> };
}

function row(
  name: string,
  [stable, canary]: [number, number],
  target?: Row["target"],
  more: Partial<SimulationConditions> = {},
): Row {
  const behaviour = (percent: number): SimulationConditions["stable"] => ({ errorRate: percent / 100, latencyMs: 60 });
  const usual = { requestsPerSecond: 100, replicas: 6, scrapeMs: 15_000 };
  const conditions = { ...usual, stable: behaviour(stable), canary: behaviour(canary), ...more };
  return { name, good: name.startsWith("good"), conditions, target };
}

const atMost = (percent: number): Row["target"] => ({
  says: `at most ${percent}%`,
  met: ({ stoppedPercent }) => stoppedPercent <= percent,
});
const mostlyCaught: Row["target"] = { says: "at least 90%", met: ({ stoppedPercent }) => stoppedPercent >= 90 };
const caughtCheaply: Row["target"] = {
  says: "all, at a tenth of the cost",
  met: async ({ stoppedPercent, failedRequests = Infinity }, rerun) =>
    stoppedPercent === 100 && failedRequests <= ((await rerun(RULES["threshold, 1m x 5"])).failedRequests ?? 0) / 10,
};
const alwaysCaught: Row["target"] = { says: "all", met: ({ stoppedPercent }) => stoppedPercent === 100 };
const caughtAsOnCalmDay: Row["target"] = {
  says: "at least 95%, at twice the cost of a calm day",
  met: async ({ stoppedPercent, failedRequests = Infinity }, rerun) =>
    stoppedPercent >= 95 &&
    failedRequests <= 2 * ((await rerun(RULES.compare, { outage: undefined })).failedRequests ?? 0),
};

const outage = {
  errorRate: 0.1,
  startsMs: [60_000, 60_000],
  lastsMs: 360_000,
} satisfies SimulationConditions["outage"];
const blip = { errorRate: 1, startsMs: [0, 280_000], lastsMs: 3000 } satisfies SimulationConditions["outage"];
const earlierOutage = {
  errorRate: 0.1,
  startsMs: [-110_000, -110_000],
  lastsMs: 50_000,
} satisfies SimulationConditions["outage"];
/** It may be over before the release, span its start, or begin during any stage. */
const anyOutage = {
  errorRate: 0.1,
  startsMs: [-180_000, 240_000],
  lastsMs: 120_000,
} satisfies SimulationConditions["outage"];

const ROWS = [
  row("bad, 0.2% to 5%, with every default", [0.2, 5], caughtCheaply),
  row("bad, 0.2% to 50%", [0.2, 50], caughtCheaply),
  row("bad, 0.1% to 0.5%", [0.1, 0.5], mostlyCaught),
  row("bad, latency up 50%", [0.2, 0.2], mostlyCaught, { canary: { errorRate: 0.002, latencyMs: 90 } }),
  row("good, errors in bursts of 5", [0.2, 0.2], atMost(2), { burst: 5 }),
  row("good, shared outage", [0.2, 0.2], atMost(1), { outage }),
  row("good, 0.2% errors", [0.2, 0.2], atMost(1)),
  row("good, 0.7% errors", [0.7, 0.7], atMost(1)),
  row("good, 2 requests/s", [0.2, 0.2], atMost(1), { requestsPerSecond: 2 }),
  row("good, shared 3s blackout", [0.2, 0.2], undefined, { outage: blip }),
  row("good, cold and uneven pods", [0.2, 0.2], atMost(1), { rough: true }),
  row("bad, 0.2% to 5% in bursts of 5", [0.2, 5], undefined, { burst: 5 }),
  row("bad, 0% to 1%", [0, 1], mostlyCaught),
  row("bad, 0.2% to 5% after an outage", [0.2, 5], caughtAsOnCalmDay, { outage: earlierOutage }),
  row("bad, 0% to 1% after an outage", [0, 1], caughtAsOnCalmDay, { outage: earlierOutage }),
  row("good, after an outage", [0.2, 0.2], atMost(1), { outage: earlierOutage }),
  row("good, 2m outage at any time", [0.2, 0.2], atMost(1), { outage: anyOutage }),
  ...[30, 60].flatMap((seconds) => [
    row(`good, scraped every ${seconds}s`, [0.2, 0.2], atMost(1), { scrapeMs: seconds * 1000 }),
    row(`bad, 0.2% to 5% scraped every ${seconds}s`, [0.2, 5], alwaysCaught, { scrapeMs: seconds * 1000 }),
  ]),
  row("good, 2m outage scraped every 60s", [0.2, 0.2], atMost(1), { outage: anyOutage, scrapeMs: 60_000 }),
];

async function measure(each: Row, runs: number, rules: RegExp): Promise<string> {
  const options = { runs, seed: 1, signal: new AbortController().signal };
  const rerun: Rerun = (policy, changes) =>
    runCase(policy, { ...each, conditions: { ...each.conditions, ...changes } }, options);
  const lines: string[] = [];
  for (const [rule, policy] of Object.entries(RULES).filter(([name]) => rules.test(name))) {
    const result = await runCase(policy, each, options);
    const target = policy === RULES.compare ? each.target : undefined;
    const caught = !each.good && result.stoppedPercent > 0;
    const cells = [
      lines.length === 0 ? each.name : "",
      rule,
      `${result.stoppedPercent.toFixed(2)}%`,
      caught ? result.stoppedAfterSeconds : "",
      caught ? `${result.failedRequests} (${result.meanFailedRequests})` : "",
      target && `${target.says}: ${(await target.met(result, rerun)) ? "met" : "MISSED"}`,
    ];
    lines.push(`| ${cells.join(" | ")} |`);
  }
  return lines.join("\n");
}

/** Runs each row in its own process, one for each core at a time, and prints the rows in order. */
async function report(rows: Row[]): Promise<void> {
  console.log(`${values.runs} releases a row; Node ${process.version}, ${cpus()[0]?.model}\n`);
  console.log("| Release | Rule | Rolled back | Median seconds | Failed requests, median (mean) | Target |");
  console.log("|---|---|--:|--:|--:|---|");
  const { bundleWorker } = await import("../test/faults/bundle-worker.ts");
  const bundle = await bundleWorker(new URL(import.meta.url));
  const self = ["--max-semi-space-size=64", "--single-threaded-gc", bundle.path, ...process.argv.slice(2)];
  const waiting = rows.map(({ name }, index) => ({ name, index }));
  const done: string[] = [];
  let printed = 0;
  const work = async (): Promise<void> => {
    for (let next = waiting.shift(); next; next = waiting.shift()) {
      done[next.index] = (await promisify(execFile)(process.execPath, [...self, "--row", next.name])).stdout;
      while (done[printed] !== undefined) process.stdout.write(done[printed++] ?? "");
    }
  };
  await Promise.all(Array.from({ length: availableParallelism() }, work)).finally(bundle.remove);
  if (done.join().includes("MISSED")) process.exitCode = 1;
}

const assigned = ROWS.find(({ name }) => name === values.row);
if (assigned) console.log(await measure(assigned, Number(values.runs), new RegExp(values.rules)));
else await report(ROWS.filter(({ name }) => new RegExp(values.only).test(name)));
