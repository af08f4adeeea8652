import * as fc from "fast-check";
import { expect, test } from "vitest";
import { type KubeObject, keyOf, refOf } from "../../../src/base/object.ts";
import type { DeclaredObject } from "../../../src/source/port.ts";
import type { DesiredStateOverlay } from "../../../src/sync/port.ts";
import { autoscaler, configMap, workload } from "../../support/manifests.ts";
import { annotated, sandboxRig, sourceOf } from "../rig.ts";

const SLOTS: ((n: number) => KubeObject)[] = [
  (n) => configMap("a", { n: `${n}` }),
  (n) => annotated(configMap("b", { n: `${n}` }), { "belay/wave": "-1" }),
  (n) => workload("web:1", { replicas: n }),
  (n) => workload(`api:${n}`, { replicas: 0 }),
  (n) => autoscaler("web", 1, n + 1),
];
const ACTS = ["commit", "remove", "hold", "drift", "delete", "observe", "scaler"] as const;
const step = fc.record({ act: fc.constantFrom(...ACTS), slot: fc.nat(SLOTS.length - 1), n: fc.nat(2) });

test.each(fc.sample(fc.array(step, { minLength: 6, maxLength: 10 }), { seed: 3, numRuns: 25 }).map((one) => [one]))(
  "an engine that looks only at what changed ends where a new one has nothing to add, %#",
  async (steps) => {
    const marks = new Map<string, number>();
    let reshaped: (key: string) => void;
    const overlay: DesiredStateOverlay = {
      desiredObject: (object) => annotated(object, { mark: `${marks.get(keyOf(object))}` }),
      mustKeep: () => false,
      onChange: (changed) => {
        reshaped = changed;
      },
    };
    const { engine, cluster, clock, live, edit, start, stop, requests } = await sandboxRig({ overlay });
    const objects = new Map<string, DeclaredObject>(sourceOf(SLOTS.slice(0, 4).map((make) => make(0))).objects);
    const request = () => ({ revision: "r", source: { ...sourceOf([]), objects: new Map(objects) } });
    await clock.run(engine.sync(request()));

    for (const { act, slot, n } of steps) {
      const object = SLOTS[slot](n);
      const key = keyOf(object);
      if (act === "commit") objects.set(key, { object, asRead: object, at: { file: `${n}.yaml` } });
      if (act === "remove") objects.delete(key);
      if (act === "hold" && marks.set(key, n)) reshaped(key);
      if (act === "scaler" && !live(SLOTS[4](n))) cluster.api.create(SLOTS[4](n));
      if (act === "drift" && live(object)) edit(object, { metadata: { annotations: { mark: "edited" } } });
      if (act === "delete" && live(object)) cluster.api.delete(refOf(object));
      if (act === "observe" && live(object)?.kind === "Deployment") {
        cluster.setStatus(refOf(object), { observedGeneration: live(object).metadata.generation });
      }
      await clock.advance(1000);
      await clock.run(engine.sync(request()));
    }
    await clock.advance(600_000);
    const report = { ...engine.report(), created: [], changed: [], pruned: [] };
    stop();

    const fresh = await start();
    const made = await requests(() => clock.run(fresh.engine.sync(request())));
    expect(made.filter((one) => one.startsWith("apply"))).toEqual([]);
    expect(fresh.engine.report()).toEqual(report);
  },
);

test("git's replica count applies again once the autoscaler has gone, though nothing else has changed", async () => {
  const overlay: DesiredStateOverlay = { desiredObject: (object) => object, mustKeep: () => false, onChange: () => {} };
  const { engine, cluster, clock, live, edit } = await sandboxRig({ overlay });
  const [web, scaler] = [workload("web:1", { replicas: 2 }), autoscaler("web", 1, 9)];
  const request = { revision: "r", source: sourceOf([web]) };
  cluster.api.create(scaler);
  await clock.run(engine.sync(request));
  edit(web, { spec: { replicas: 7 } }, "autoscaler");
  await clock.advance(1000);
  await clock.run(engine.sync(request));
  expect(live(web).spec).toMatchObject({ replicas: 7 });
  cluster.api.delete(refOf(scaler));
  await clock.advance(1000);
  expect(live(web).spec).toMatchObject({ replicas: 2 });
});
