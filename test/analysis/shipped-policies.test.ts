import { readdirSync, readFileSync } from "node:fs";
import { load } from "js-yaml";
import { describe, expect, it } from "vitest";
import { rolloutSpec } from "../../src/policy/schema/rollout.ts";
import { toSimulatedPolicy } from "../../src/simulate/cases.ts";
import { simulateRelease } from "../../src/simulate/release.ts";
import { signal } from "./fixtures.ts";

const folder = new URL("../../policies/", import.meta.url);
const policies = readdirSync(folder)
  .map((name) => ({ name, ...rolloutSpec.parse(load(readFileSync(new URL(name, folder), "utf8")).spec) }))
  .filter(({ analysis }) => analysis.metrics.length > 0);

describe("with scrapes every minute", () => {
  it.each(policies)("$name promotes a good release and stops a bad one", async (policy) => {
    const stable = { errorRate: 0.002, latencyMs: 60 };
    const service = { requestsPerSecond: 100, replicas: 6, scrapeMs: 60_000, stable };
    // Fewer checks make the simulation faster.
    const simulated = toSimulatedPolicy({ ...policy, analysis: { ...policy.analysis, interval: "45s" } }).policy;
    const release = (errorRate: number) =>
      simulateRelease(simulated, { ...service, canary: { ...stable, errorRate } }, 1, signal);
    expect((await release(0.002)).reason).toBeUndefined();
    expect((await release(0.05)).reason).toMatch(/^request-(errors|success-rate)/);
  });
});
