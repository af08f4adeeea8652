import { describe, expect, it } from "vitest";
import { keyOf } from "../../src/base/object.ts";
import { ALL_STABLE } from "../../src/traffic/port.ts";
import { buildRouting, createdKinds, ROUTER_NAMES } from "../../src/traffic/routing.ts";
import { service } from "../support/manifests.ts";
import { contextOf, routesOf, SAMPLES, splitOf, stagesFor, statedWeights, unrelatedRules } from "./samples.ts";

function frozen<T>(value: T): T {
  if (typeof value === "object" && value !== null) Object.values(Object.freeze(value)).forEach(frozen);
  return value;
}

const STAGES = [
  { weight: 30 },
  { mirror: true },
  { match: { headers: { "x-beta": "yes" } } },
  { weight: 10, match: [{ cookies: { beta: "always" } }, { headers: { "x-beta": { prefix: "y" } } }] },
  { weight: 100 },
];

it("has a sample of every router that splits a Service", () => {
  const sampled = new Set(SAMPLES.map(({ traffic }) => traffic.router));
  expect(ROUTER_NAMES.filter((name) => !sampled.has(name))).toEqual(["replicas", "knative"]);
});

describe.each(SAMPLES)("$name", (sample) => {
  const context = frozen(contextOf(sample.traffic, routesOf(sample.file)));
  const objectsAt = (written: object) => Object.values(buildRouting(context, splitOf(written))).flat();

  it("gives the canary exactly the stage's weight", () => {
    for (const written of stagesFor(sample, [{ weight: 1 }, { weight: 12.5 }, { weight: 0.07 }, { weight: 100 }])) {
      expect(statedWeights(objectsAt(written))).toEqual([splitOf(written).weight]);
    }
  });

  it("gives the canary nothing before and after the stages", () => {
    expect(statedWeights(Object.values(buildRouting(context, ALL_STABLE)).flat()).filter(Boolean)).toEqual([]);
  });

  it("creates no object whose name collides with the release of another Service on the same route", () => {
    const other = service("other");
    const routes = context.routes.filter((route) => unrelatedRules(route).length > 0);
    const theirs = buildRouting(
      { ...context, service: other, canaryService: "other-canary", routes },
      splitOf({ weight: 5 }),
    );
    const ours = buildRouting(context, splitOf({ weight: 5 })).created.map(keyOf);
    expect(theirs.created.map(keyOf).filter((key) => ours.includes(key))).toEqual([]);
  });

  it.each(stagesFor(sample, STAGES))("edits only its routes, and none of their other rules, for %j", (written) => {
    const { edited, created } = buildRouting(context, splitOf(written));
    expect(edited.map(keyOf)).toEqual(buildRouting(context, ALL_STABLE).edited.map(keyOf));
    for (const route of edited) {
      const declared = context.routes.filter((each) => keyOf(each) === keyOf(route));
      expect(declared).toHaveLength(1);
      expect(unrelatedRules(route)).toEqual(expect.arrayContaining(declared.flatMap(unrelatedRules)));
    }
    const keys = [...routesOf(sample.file), ...created].map(keyOf);
    expect(new Set(keys).size).toBe(keys.length);
    for (const { apiVersion, kind } of created)
      expect(createdKinds(context.traffic)).toContainEqual({ apiVersion, kind });
  });
});
