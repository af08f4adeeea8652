import { readFileSync } from "node:fs";
import { load } from "js-yaml";
import { expect, it } from "vitest";
import { validateHook } from "../../src/hooks/validation.ts";
import { rolloutSpec } from "../../src/policy/schema/rollout.ts";
import { parseHook } from "./fixtures.ts";

const url = "http://tests.shop/run";
const job = { template: { spec: { containers: [{ name: "test", image: "test" }] } } };

it.each([
  [{ url }, []],
  [{ job, type: "post-rollout" }, []],
  [{ load: { port: "http", headers: { "x-canary": "always" } } }, []],
  [{}, [""]],
  [{ url, job }, ["job"]],
  [{ url: "tests.shop:80" }, ["url"]],
  [{ url: "https://me:hunter2@tests.shop" }, ["url"]],
  [{ url, timeout: 0 }, ["timeout"]],
  [{ job: { kind: "Job", spec: job }, headersFrom: "keys" }, ["job", "headersFrom"]],
  [{ job, type: "verify-pods" }, ["job"]],
  [{ load: {}, type: "rollback" }, ["type"]],
  [{ load: { url, path: "/a" } }, ["load.url"]],
  [{ load: { headers: { "a b": "c", d: "e\nf" } } }, ["load.headers.a b", "load.headers.d"]],
])("reports errors in %j at %j", (fields, paths) => {
  const faults = validateHook(parseHook(fields));
  expect(faults.map(({ path }) => path.join("."))).toEqual(paths);
  expect(JSON.stringify(faults)).not.toContain("hunter2");
});

it("accepts the example in docs/hooks.md", () => {
  const [, example] = /```yaml\n(.*?)```/s.exec(readFileSync(new URL("../../docs/hooks.md", import.meta.url), "utf8"));
  expect(rolloutSpec.parse(load(example).spec).hooks.map(validateHook)).toEqual([[], [], []]);
});
