import { afterAll, beforeAll, describe, it } from "vitest";
import { refOf } from "../../../src/base/object.ts";
import { ALL_STABLE } from "../../../src/traffic/port.ts";
import { buildRouting } from "../../../src/traffic/routing.ts";
import {
  contextOf,
  inNamespace,
  routesOf,
  SAMPLES,
  splitOf,
  stagesFor,
  validationErrorsOf,
} from "../../traffic/samples.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { EVERY_CRD, installCrds } from "./crds.ts";

const TESTS = ["yes", { prefix: "y" }, { suffix: "s" }, { regex: "y.+" }];

const STAGES = [
  { weight: 25 },
  { weight: 0.25 },
  { mirror: true },
  { mirror: 30 },
  { mirror: 0.5, weight: 10 },
  ...TESTS.flatMap((test) => [
    { headers: { "X-Beta": test } },
    { cookies: { beta: test } },
    { query: { beta: test } },
    { path: test },
  ]).map((match) => ({ match })),
  { match: { method: "POST" } },
  { match: { sourceLabels: { app: "checkout" } } },
  { match: { headers: { "x-beta": "yes" }, cookies: { a: "1", b: "2" } } },
  { weight: 50, mirror: 10, match: [{ headers: { "x-beta": "yes" } }, { query: { beta: "1" } }] },
  { weight: 100 },
];

const AFFINITIES = [{ domain: "example.com", sameSite: "Lax", secure: true, httpOnly: true }, {}];

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster();
  await installCrds(real, EVERY_CRD);
});
afterAll(() => real?.stop());

describe.concurrent("with strict validation against the upstream CRDs", () => {
  it.for(SAMPLES)(
    "$name: the API server accepts every split that it can express, and each can be undone",
    async (sample, { expect }) => {
      const namespace = await real.namespace(sample.name);
      const declared = inNamespace(namespace, routesOf(sample.file));
      const before = await Promise.all(declared.map((route) => real.api.apply(route)));
      const affinity = AFFINITIES.find(
        (each) => validationErrorsOf({ ...sample.traffic, affinity: each }).length === 0,
      );
      const context = contextOf({ ...sample.traffic, affinity }, routesOf(sample.file), namespace);

      for (const split of [ALL_STABLE, ...stagesFor(sample, STAGES, { affinity }).map(splitOf)]) {
        const { created, edited } = buildRouting(context, split);
        for (const object of [...created, ...edited]) expect(await real.api.apply(object)).toMatchObject(object);
      }

      await Promise.all(declared.map((route) => real.api.apply(route)));
      for (const route of before) {
        const after = await real.api.get(refOf(route));
        expect([after?.spec, after?.metadata.annotations]).toEqual([route.spec, route.metadata.annotations]);
      }
    },
  );
});
