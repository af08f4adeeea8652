import { readFile, writeFile } from "node:fs/promises";
import { resolve } from "node:path";
import { toMs } from "../../base/duration.ts";
import { Problem } from "../../base/problem.ts";
import type { Policy } from "../../policy/schema/rollout.ts";
import { casesFor, type SimulatedService, toSimulatedPolicy } from "../../simulate/cases.ts";
import { type ChartPart, renderSvgChart } from "../../simulate/chart.ts";
import type { HistorySource } from "../../simulate/history/recording.ts";
import { rehearse } from "../../simulate/history/rehearse.ts";
import { timelineOf } from "../../simulate/history/timeline.ts";
import { readPolicyFile } from "../../simulate/policy-file.ts";
import { type CaseResult, runCase } from "../../simulate/run-case.ts";
import type { CliCommand } from "../command.ts";
import { HISTORY_FLAGS, type HistoryOptions, historySourceOf } from "../flags/history.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { printFindings, printJson } from "../output/print.ts";
import { describeRehearsal, describeService, formatRehearsal, formatResults } from "../output/simulation.ts";

type Numeric = "rate" | "errors" | "replicas" | "runs" | "seed";
type Options = HistoryOptions &
  Record<Numeric | "latency" | "scrape" | "output", string> & { policy?: string; chart?: string };

const DEFAULT_RUNS = { simulated: "50", history: "100" };

/** What a simulation has to show, in each of its forms. */
interface Report {
  subtitle: string;
  json: object;
  lines: string[];
  results: CaseResult[];
  timeline?: ChartPart;
}

interface RunSettings {
  runs: number;
  seed: number;
  signal: AbortSignal;
  progress(line: string): void;
}

function usageError(message: string, remedy: string): Problem {
  return new Problem(message, { remedy, exitCode: 2 });
}

function numberOf(options: Options, flag: Numeric, min: number, max: number, whole = false): number {
  const value = Number.parseFloat(options[flag]) === Number(options[flag]) ? Number(options[flag]) : Number.NaN;
  if (value >= min && value <= max && (!whole || Number.isInteger(value))) return value;
  const wanted = `a ${whole ? "whole " : ""}number from ${min} to ${max}`;
  throw usageError(`--${flag} is ${JSON.stringify(options[flag])}`, `Give ${wanted}.`);
}

function durationOf(options: Options, flag: "latency" | "scrape", min: string, max: string): number {
  const valueMs = toMs(options[flag]);
  if (valueMs >= toMs(min) && valueMs <= toMs(max)) return valueMs;
  throw usageError(`--${flag} is ${options[flag]}`, `Give a duration from ${min} to ${max}.`);
}

function baselineOf(options: Options): SimulatedService {
  return {
    requestsPerSecond: numberOf(options, "rate", 0, 1_000_000),
    replicas: numberOf(options, "replicas", 1, 200, true),
    scrapeMs: durationOf(options, "scrape", "1s", "1m"),
    stable: {
      errorRate: numberOf(options, "errors", 0, 50) / 100,
      latencyMs: durationOf(options, "latency", "1ms", "10s"),
    },
  };
}

async function onMadeUpTraffic(policy: Policy, baseline: SimulatedService, settings: RunSettings): Promise<Report> {
  const results: CaseResult[] = [];
  for (const each of casesFor(baseline)) {
    settings.progress(`Simulating: ${each.name}`);
    results.push(await runCase(policy, each, settings));
  }
  const subtitle = describeService(baseline, settings.runs);
  return { subtitle, json: { baseline, results }, lines: formatResults(results), results };
}

async function onHistory(
  policy: Policy,
  { workload, ...source }: HistorySource & { workload: string },
  history: string,
  settings: RunSettings,
): Promise<Report> {
  const progress = (done: number): void => settings.progress(`Rehearsing: moment ${done + 1} of ${settings.runs}`);
  const rehearsal = await rehearse(policy, source, { ...settings, historyMs: toMs(history), progress });
  return {
    subtitle: describeRehearsal(workload, history, rehearsal),
    json: { workload, ...rehearsal },
    lines: formatRehearsal(rehearsal),
    results: rehearsal.results,
    timeline: timelineOf(rehearsal),
  };
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "--rate <number>", description: "requests per second", default: "100" },
    { flag: "--errors <percent>", description: "the percentage of stable's requests that fail", default: "0.2" },
    { flag: "--latency <duration>", description: "stable's median latency", default: "60ms" },
    { flag: "--replicas <count>", description: "the number of stable's pods", default: "6" },
    { flag: "--scrape <duration>", description: "the time between metric scrapes", default: "15s" },
    {
      flag: "--runs <count>",
      description: "the number of releases to simulate for each case (default: 50, or 100 with --history)",
    },
    { flag: "--seed <number>", description: "the seed of the random numbers", default: "1" },
    { flag: "--policy <name>", description: "the policy to simulate, if the file holds several" },
    { flag: "--chart <file>", description: "also write an SVG chart" },
    ...HISTORY_FLAGS,
    OUTPUT_FLAG,
  ],
  async run([file = ""], options, terminal) {
    const baseline = baselineOf(options);
    const { history, runs: given = DEFAULT_RUNS[history ? "history" : "simulated"] } = options;
    const runs = numberOf({ ...options, runs: given }, "runs", 1, 100_000, true);
    const seed = numberOf(options, "seed", 0, 1_000_000, true);
    const bytes = await readFile(resolve(terminal.cwd, file)).catch(({ code }: NodeJS.ErrnoException) => {
      throw usageError(`${file} cannot be read (${code})`, "Name a file that holds a RolloutPolicy.");
    });
    const { document, providers, findings } = readPolicyFile(file, bytes, options.policy);
    printFindings(terminal.stderr, findings);
    if (!document) return 1;

    const { policy, notes } = toSimulatedPolicy({ name: document.name, ...document.spec });
    const progress = (line: string): unknown => terminal.stderr.isTTY && terminal.stderr.write(`\r\x1b[K${line}`);
    const settings = { runs, seed, signal: terminal.signal, progress };
    const running = history
      ? onHistory(policy, await historySourceOf(policy, providers, options, terminal), history, settings)
      : onMadeUpTraffic(policy, baseline, settings);
    const { subtitle, json, lines, results, timeline } = await running.finally(() => progress(""));

    const title = `Policy ${policy.name}`;
    if (options.output === "json") printJson(terminal, { policy: policy.name, seed, notes, ...json });
    else terminal.stdout.write(`${[title, subtitle, "", ...lines, ...notes].join("\n")}\n`);
    if (options.chart) {
      await writeFile(resolve(terminal.cwd, options.chart), renderSvgChart(title, subtitle, results, timeline)).catch(
        ({ code }) => {
          throw usageError(
            `${options.chart} cannot be written (${code})`,
            "Give --chart a file in a folder that exists.",
          );
        },
      );
    }
    return 0;
  },
};
