import { readFile, writeFile } from "node:fs/promises";
import { resolve } from "node:path";
import { formatCount, formatValue } from "../../analysis/format.ts";
import { formatDuration, toMs } from "../../base/duration.ts";
import { type Finding, Problem } from "../../base/problem.ts";
import { READER_EXTENSIONS } from "../../controller/source-reader.ts";
import { casesFor, type SimulatedService, toSimulatedPolicy } from "../../simulate/cases.ts";
import { renderSvgChart } from "../../simulate/chart.ts";
import { type CaseResult, runCase } from "../../simulate/run-case.ts";
import {
  type BelayDocument,
  isBelayDocument,
  ofKind,
  readBelayDocument,
  specFinding,
} from "../../source/documents/documents.ts";
import { validateDocument } from "../../source/documents/validation.ts";
import { hasErrors } from "../../source/findings.ts";
import { parseFile } from "../../yaml/file.ts";
import { type CliCommand, OUTPUT_FLAG, printJson } from "../command.ts";
import { printFindings } from "../flags/folder.ts";
import { alignColumns } from "../output/status-lines.ts";

type Numeric = "rate" | "errors" | "replicas" | "runs" | "seed";
type Options = Record<Numeric | "latency" | "scrape" | "output", string> & { policy?: string; chart?: string };

function misuse(message: string, remedy: string): Problem {
  return new Problem(message, { remedy, exitCode: 2 });
}

function numberOf(options: Options, flag: Numeric, least: number, most: number, whole = false): number {
  const value = Number.parseFloat(options[flag]) === Number(options[flag]) ? Number(options[flag]) : Number.NaN;
  if (value >= least && value <= most && (!whole || Number.isInteger(value))) return value;
  const wanted = `a ${whole ? "whole " : ""}number from ${least} to ${most}`;
  throw misuse(`--${flag} is ${JSON.stringify(options[flag])}`, `Give ${wanted}.`);
}

function durationOf(options: Options, flag: "latency" | "scrape", least: string, most: string): number {
  const valueMs = toMs(options[flag]);
  if (valueMs >= toMs(least) && valueMs <= toMs(most)) return valueMs;
  throw misuse(`--${flag} is ${options[flag]}`, `Give a duration from ${least} to ${most}.`);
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

function choose(
  policies: BelayDocument<"RolloutPolicy">[],
  file: string,
  name?: string,
): BelayDocument<"RolloutPolicy"> {
  const [chosen, another] = policies.filter((policy) => name === undefined || policy.name === name);
  if (chosen && !another) return chosen;
  if (policies.length === 0)
    throw misuse(`${file} holds no RolloutPolicy`, "Name a policy file; belay init writes one.");
  const remedy = `Pick one with --policy: ${policies.map((policy) => policy.name).join(", ")}.`;
  throw misuse(chosen ? `${file} holds several policies` : `${file} holds no policy named ${name}`, remedy);
}

/** Providers and channels may stand in other files, and are not needed, so names of them are not checked. */
function readPolicy(
  file: string,
  bytes: Buffer,
  name?: string,
): { document?: BelayDocument<"RolloutPolicy">; findings: Finding[] } {
  const parsed = parseFile(file, bytes, { keepLines: () => true });
  const read = parsed.documents.filter(({ value }) => isBelayDocument(value)).map(readBelayDocument);
  const unread = [...parsed.findings, ...read.flatMap((each) => ("findings" in each ? each.findings : []))];
  if (hasErrors(unread)) return { findings: unread };
  const document = choose(
    ofKind(
      read.flatMap((each) => ("own" in each ? [each.own] : [])),
      "RolloutPolicy",
    ),
    file,
    name,
  );
  const findings = validateDocument(document, { providers: new Map(), channels: new Map() }, READER_EXTENSIONS)
    .filter(({ path }) => path.at(-1) !== "provider" && path[0] !== "alerts")
    .map((fault) => specFinding(document, fault));
  return { document: hasErrors(findings) ? undefined : document, findings };
}

function tablesOf(results: CaseResult[]): string[] {
  const time = (seconds?: number): string => (seconds === undefined ? "-" : formatDuration(1000 * seconds));
  const row = ({ name, good, stoppedPercent, failedRequests, ...times }: CaseResult): string[] => [
    name,
    `${formatValue(stoppedPercent, [0, 100])}%`,
    time(good ? times.promotedAfterSeconds : times.stoppedAfterSeconds),
    good ? "" : failedRequests === undefined ? "-" : formatCount(failedRequests),
  ];
  return alignColumns([
    ["GOOD RELEASE", "ROLLED BACK", "PROMOTED AFTER", ""],
    ...results.filter(({ good }) => good).map(row),
    [],
    ["BAD RELEASE", "CAUGHT", "CAUGHT AFTER", "FAILED REQUESTS"],
    ...results.filter(({ good }) => !good).map(row),
  ]);
}

function falseAlarm(results: CaseResult[]): string[] {
  const stopped = results.find(({ good, example }) => good && example);
  return stopped ? [`Why a good release was rolled back (${stopped.name}): ${stopped.example}`] : [];
}

function describe({ requestsPerSecond, replicas, scrapeMs, stable }: SimulatedService, runs: number): string {
  const service = `${requestsPerSecond} requests/s, ${formatValue(100 * stable.errorRate)}% errors, ${formatDuration(stable.latencyMs)} median`;
  return `${service}; ${replicas} pods scraped every ${formatDuration(scrapeMs)}; ${formatCount(runs)} releases a row`;
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "--rate <number>", description: "requests a second", default: "100" },
    { flag: "--errors <percent>", description: "the percent of stable's requests that fail", default: "0.2" },
    { flag: "--latency <duration>", description: "stable's median latency", default: "60ms" },
    { flag: "--replicas <count>", description: "stable's pods", default: "6" },
    { flag: "--scrape <duration>", description: "the time between scrapes", default: "15s" },
    { flag: "--runs <count>", description: "releases for each row", default: "50" },
    { flag: "--seed <number>", description: "for other random draws", default: "1" },
    { flag: "--policy <name>", description: "which policy, where the file holds several" },
    { flag: "--chart <file>", description: "also write an SVG chart" },
    OUTPUT_FLAG,
  ],
  async run([file = ""], options, terminal) {
    const baseline = baselineOf(options);
    const runs = numberOf(options, "runs", 1, 100_000, true);
    const seed = numberOf(options, "seed", 0, 1_000_000, true);
    const bytes = await readFile(resolve(terminal.cwd, file)).catch(({ code }: NodeJS.ErrnoException) => {
      throw misuse(`${file} cannot be read (${code})`, "Name a file that holds a RolloutPolicy.");
    });
    const { document, findings } = readPolicy(file, bytes, options.policy);
    printFindings(terminal.stderr, findings);
    if (!document) return 1;

    const { policy, notes } = toSimulatedPolicy({ name: document.name, ...document.spec });
    const results: CaseResult[] = [];
    const progress = (line: string): unknown => terminal.stderr.isTTY && terminal.stderr.write(`\r\x1b[K${line}`);
    for (const each of casesFor(baseline)) {
      progress(`Rehearsing: ${each.name}`);
      results.push(await runCase(policy, each, { runs, seed, signal: terminal.signal }).finally(() => progress("")));
    }

    const [title, subtitle] = [`Policy ${policy.name}`, describe(baseline, runs)];
    if (options.output === "json") printJson(terminal, { policy: policy.name, baseline, seed, notes, results });
    else {
      const footer = ["Times and failed requests are medians.", ...falseAlarm(results), ...notes];
      terminal.stdout.write(`${[title, subtitle, "", ...tablesOf(results), "", ...footer].join("\n")}\n`);
    }
    if (options.chart) {
      await writeFile(resolve(terminal.cwd, options.chart), renderSvgChart(title, subtitle, results)).catch(
        ({ code }) => {
          throw misuse(`${options.chart} cannot be written (${code})`, "Give --chart a file in a folder that exists.");
        },
      );
    }
    return 0;
  },
};
