import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { tempDir } from "../git/remote.ts";
import { belay } from "../support/cli.ts";
import { belayDocument } from "../support/manifests.ts";

const ERRORS = { name: "request-errors", compare: {} };
const BASE = { targets: [{ name: "web" }], analysis: { interval: "30s", metrics: [ERRORS] } };
const SHORT = { ...BASE, stages: [{ weight: 50, duration: "1m", approval: true }] };

/** These runs end before any query is sent. */
const HISTORY = ["--prometheus", "http://prometheus.test", "--history"];

async function simulate(specs: Record<string, object>, ...args: string[]) {
  const cwd = tempDir();
  const documents = Object.entries(specs).map(([name, spec]) =>
    JSON.stringify(belayDocument("RolloutPolicy", name, spec)),
  );
  writeFileSync(join(cwd, "p.yaml"), documents.join("\n---\n"));
  return { cwd, ...(await belay(["simulate", "p.yaml", "--runs", "2", "--replicas", "2", ...args], { cwd })) };
}

describe("belay simulate", () => {
  it("prints a table, says what it left out, and draws a chart", async () => {
    const metrics = [ERRORS, { name: "depth", query: "q", max: 1, provider: "elsewhere" }];
    const { code, stdout, cwd } = await simulate({ "a<b": { ...SHORT, analysis: { metrics } } }, "--chart", "c.svg");
    expect(code).toBe(0);
    expect(stdout).toMatch(/same as stable +0% +1m40s\n/);
    expect(stdout).toMatch(/errors 0\.2% to 50% +100% +\d+s +[\d,]+\n/);
    expect(stdout).toMatch(/latency up 200% +0% +- +-\n/);
    expect(stdout).toMatch(/depth is left out.*\nApprovals/);
    expect(readFileSync(join(cwd, "c.svg"), "utf8")).toMatch(/^<svg.*Policy a&#60;b.*errors 0\.2% to 50%.*<\/svg>\n$/s);
  });

  it("says why a good release was rolled back", async () => {
    const analysis = { failureLimit: 1, metrics: [{ name: "request-success-rate", min: 99 }] };
    const { stdout } = await simulate({ a: { ...SHORT, analysis } }, "--errors", "20", "--runs", "1");
    expect(stdout).toMatch(
      /Why a good release was rolled back \(same as stable\): request-success-rate was .*below 99/,
    );
  });

  it("gives the same JSON for the same seed", async () => {
    const run = async (seed: string) =>
      JSON.parse((await simulate({ a: SHORT }, "-o", "json", "--seed", seed)).stdout).results;
    const first = await run("1");
    expect(await run("1")).toEqual(first);
    expect(await run("2")).not.toEqual(first);
  });

  it.each([
    [{ a: SHORT }, ["--rate", "fast"], 2, /--rate is "fast"\. Give a number/],
    [{ a: SHORT }, ["--runs", "0"], 2, /--runs is "0"/],
    [{ a: SHORT }, ["--scrape", "0"], 2, /--scrape is 0/],
    [{ a: SHORT }, ["--history", "7d"], 2, /--history needs --prometheus/],
    [
      { a: { ...SHORT, analysis: { metrics: [{ ...ERRORS, provider: "own" }] } } },
      [...HISTORY, "7d"],
      2,
      /MetricProvider "own" is neither in the policy's file nor in the repository\. Check --dir/,
    ],
    [{ a: SHORT }, [...HISTORY, "7d"], 2, /do not name one workload and its namespace\. Give --workload/],
    [{ a: SHORT }, [...HISTORY, "7d", "--workload", 'shop/a"b'], 2, /--workload is "shop/],
    [{ a: SHORT }, [...HISTORY, "10m", "--workload", "shop/web"], 2, /--history is too short.* Give more than 2\dm/],
    [{}, [], 2, /holds no RolloutPolicy/],
    [{ a: SHORT, b: SHORT }, [], 2, /several policies\. Pick one with --policy: a, b/],
    [
      { a: { ...BASE, analysis: { metrics: [{ name: "request-eror", compare: {} }] } } },
      [],
      1,
      /p\.yaml:1: .*"request-errors"/,
    ],
  ])("fails on %j %j", async (specs, args, code, message) => {
    expect(await simulate(specs, ...args)).toMatchObject({ code, stdout: "", stderr: expect.stringMatching(message) });
  });
});
