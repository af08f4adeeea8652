import { afterAll, beforeAll, describe, it, vi } from "vitest";
import { deepEqual } from "../../../src/base/digest.ts";
import { type KubeObject, keyOf, refKey } from "../../../src/base/object.ts";
import {
  everyKind,
  inNamespace,
  routesOf,
  SAMPLES,
  stagesFor,
  statedWeights,
  unrelatedRules,
} from "../../traffic/samples.ts";
import { EVERY_CRD } from "./crds.ts";
import { type Site, startSite } from "./site.ts";

/** Each router is tested with those of these stages that it supports. */
const STAGES = [{ mirror: true }, { match: { headers: { "x-beta": "yes" } } }, { weight: 30 }];

// The cases mostly wait, and share one controller.
vi.setConfig({ maxConcurrency: SAMPLES.length });

let site: Site;
const live = new Map<string, KubeObject>();
const history: KubeObject[] = [];

beforeAll(async () => {
  site = await startSite({}, EVERY_CRD);
  const { api, signal } = site.real;
  const kinds = [
    ...everyKind("routeKinds"),
    ...everyKind("createdKinds"),
    { apiVersion: "apps/v1", kind: "Deployment" },
  ];
  const watcher = {
    changed(object: KubeObject) {
      live.set(keyOf(object), object);
      history.push(object);
    },
    deleted: (ref) => void live.delete(refKey(ref)),
  };
  const served = new Map<string, (typeof kinds)[number]>();
  for (const kind of kinds) if (await api.describe(kind)) served.set(refKey({ ...kind, name: "" }), kind);
  await Promise.all([...served.values()].map((kind) => api.watch(kind, watcher, signal)));
});
afterAll(() => site?.real.stop());

describe.concurrent("through the controller, with strict validation against the upstream CRDs", () => {
  it.for(SAMPLES)(
    "$name runs a good and a bad release, and its routes end up as they were",
    async (sample, { expect }) => {
      const stages = stagesFor(sample, STAGES);
      const policy = { strategy: "canary", traffic: sample.traffic, stages, drain: "0", restartLimit: 1 };
      const shop = await site.shop(sample.name, policy, routesOf(sample.file));
      const own = (objects: Iterable<KubeObject>) =>
        [...objects].filter(({ metadata }) => metadata.namespace === shop.namespace);
      const state = () =>
        Object.fromEntries(
          own(live.values()).map((object) => [
            keyOf(object),
            object.kind === "Deployment" || [object.spec, object.metadata.annotations],
          ]),
        );
      const versions = () =>
        site.real.proxy
          .endpoints({ namespace: shop.namespace, service: "web" })
          .map(({ spec }) => spec.containers[0]?.image);
      const declared = inNamespace(shop.namespace, routesOf(sample.file)).map(keyOf);

      shop.push("web:v1");
      await shop.until(() => deepEqual(versions(), ["web:v1"]) && declared.every((key) => live.has(key)));
      const before = state();
      const routes = declared.flatMap((key) => live.get(key) ?? []);

      shop.push("web:v2");
      await shop.untilEvent("promoted");
      await expect.poll(state).toEqual(before);
      const weights = own(history).flatMap((object) => statedWeights([object]));
      expect(weights.slice(weights.indexOf(30))).toEqual(expect.arrayContaining([30, 100]));

      shop.setPolicy({ ...policy, stages: [{ weight: 30, duration: "1h" }] });
      shop.push("web:v3");
      await shop.untilEvent("stage", stages.length + 1);
      await expect.poll(() => statedWeights(own(live.values()))).toEqual([30]);
      site.real.kubelet.misbehave({ namespace: shop.namespace, image: "web:v3" }, { crashes: true });
      await shop.untilEvent("rolled-back");
      await expect.poll(state).toEqual(before);
      await expect.poll(versions).toEqual(["web:v2"]);

      // A stage is logged only after the API server has accepted all of its objects.
      const good = ["started", ...stages.map(() => "stage"), "promoted"];
      expect(shop.events().slice(shop.events().indexOf("started"))).toEqual([
        ...good,
        "started",
        "stage",
        "rolled-back",
      ]);
      for (const route of routes) {
        for (const version of history.filter((object) => keyOf(object) === keyOf(route))) {
          expect(unrelatedRules(version)).toEqual(expect.arrayContaining(unrelatedRules(route)));
        }
      }
    },
  );
});
