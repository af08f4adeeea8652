import { expect, test } from "vitest";
import { warningsOf } from "../../../src/source/findings.ts";
import { deployment, read } from "../repository.ts";

const HEAD = "apiVersion: belay/v1\nkind: RolloutPolicy\nmetadata: { name: web }\nspec:\n  targets: [{ name: web }]\n";
const readPolicy = (field: string) => read({ "p.yaml": `${HEAD}  ${field}`, "web.yaml": deployment("web") });
const metric = (fields: string) => `analysis: { metrics: [{ name: ${fields} }] }`;

test.each([
  [metric("request-success-rate, max: 99"), "max: .*over 99% of its requests succeed"],
  [metric("request-success-rate, min: 95, max: 99"), "max: .*over 99%"],
  [metric("request-success-rate, max: 100"), "max: .*even if every request failed"],
  [metric("request-success-rate, min: 0"), "min: .*even if every request failed"],
  [metric("request-success-rate, min: 0.99"), "min: .*percentage"],
  [metric("request-duration, max: 0.5"), "max: .*milliseconds.*Write 500 for 0.5 s"],
  [metric("request-duration, max: 2"), "max: .*Write 2000"],
  [metric("request-duration, max: 0"), "max: .*never pass"],
  [metric("request-duration, min: 500"), "min: .*under 500 ms"],
  [metric("request-duration, min: 0"), "min: .*however slow"],
  [metric("request-duration, max: 500, percentile: 0.99"), "percentile: .*Write 99 for"],
  [metric("request-duration, max: 0500"), "max: .*0500 means 320"],
  [metric("request-errors, compare: { tolerance: 25 }"), "tolerance: .*Write 1.25"],
  [metric("request-errors, compare: { fallbackMax: 99 }"), "fallbackMax: .*99% of its requests fail"],
  ["stages: [{ weight: 010 }]", "weight: .*010 means 8"],
  ["stages: [{ weight: 0.1 }, { weight: 1 }]", "weight: .*Write 10 for 10%"],
  ["readyThreshold: 0.8", "readyThreshold: .*Write 80"],
  ["analysis: { metrics: [{ name: request-duration, max: 500 }], metrics: [] }", "metrics: the key is repeated"],
])("%s is a warning, and the policy still applies", async (field, message) => {
  const { said, policies } = await readPolicy(field);
  expect(said).toEqual([expect.stringMatching(`^warning: p.yaml:6: spec.*${message}`)]);
  expect(policies.size).toBe(1);
});

test.each([
  metric("request-success-rate, min: 99, max: 100"),
  metric("request-duration, min: 0, max: 5"),
  metric("request-duration, query: latency_seconds, max: 0.5"),
  metric("request-errors, compare: { tolerance: 2 }"),
  "stages: [{ weight: 0.5 }, { weight: 05 }, { weight: 50 }]",
])("%s is not", async (field) => {
  expect((await readPolicy(field)).said).toEqual([]);
});

test("a file mode is octal on purpose, and objects for the cluster are read as kubectl reads them", async () => {
  const job = "{ template: { spec: { volumes: [{ name: a, secret: { defaultMode: 0440 } }] } } }";
  expect((await readPolicy(`hooks: [{ name: a, job: ${job} }]`)).said.join()).not.toContain("octal");
  expect((await read({ "a.yaml": "{ apiVersion: a.io/v1, kind: A, metadata: { name: a }, n: 010 }" })).said).toEqual(
    [],
  );
});

test("the status gets a bounded list of warnings, and no list when there are none", () => {
  const warnings = Array.from({ length: 52 }, (_, at) => ({ severity: "warning" as const, message: `w${at}` }));
  expect(warningsOf(warnings).slice(49)).toEqual(["w49", "and 2 more, which belay validate lists"]);
  expect(warningsOf([{ severity: "notice", message: "skipped" }])).toBeUndefined();
});
