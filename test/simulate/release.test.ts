import { describe, expect, it } from "vitest";
import { rolloutSpec } from "../../src/policy/schema/rollout.ts";
import { simulateRelease } from "../../src/simulate/release.ts";

const ERRORS = { name: "request-errors", compare: {} };
const BASE = { targets: [{ name: "web" }], analysis: { interval: "30s", metrics: [ERRORS] } };

describe("a simulated release", () => {
  const stable = { errorRate: 0.002, latencyMs: 60 };
  const run = (spec: object, errorRate: number, requestsPerSecond = 100) => {
    const conditions = { requestsPerSecond, replicas: 4, scrapeMs: 15_000, stable, canary: { ...stable, errorRate } };
    return simulateRelease(
      { name: "p", ...rolloutSpec.parse({ ...BASE, ...spec }) },
      conditions,
      1,
      new AbortController().signal,
    );
  };
  const traffic = { router: "gateway-api" };

  it.each([
    { strategy: "auto", probation: "2m" },
    { strategy: "rolling" },
    { strategy: "recreate", probation: "2m" },
    { strategy: "blue-green", keepOld: "2m" },
    { strategy: "shadow", traffic },
    { strategy: "ab-test", traffic, stages: [{ match: { headers: { a: "b" } }, duration: "2m" }] },
  ])("promotes a good release and stops a bad one under %j", async (spec) => {
    expect(await run(spec, 0.002)).toMatchObject({ stopped: false });
    expect(await run(spec, 0.2)).toMatchObject({ stopped: true, reason: expect.stringMatching(/^request-errors: /) });
  });

  it("ends a release of an idle service by the policy's rule for no data", async () => {
    expect((await run({}, 0.002, 0)).reason).toMatch(/no verdict for 10m/);
  });
});
