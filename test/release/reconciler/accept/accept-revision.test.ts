import * as fc from "fast-check";
import { expect, test } from "vitest";
import type { KubeObject } from "../../../../src/base/object.ts";
import { createSourceReader } from "../../../../src/controller/source-reader.ts";
import { applySpec } from "../../../../src/release/machine/apply-spec.ts";
import type { WorkloadRecord } from "../../../../src/release/model/record.ts";
import { type AcceptCache, planRecordUpdates } from "../../../../src/release/reconciler/accept/accept-revision.ts";
import type { ReconcilerContext } from "../../../../src/release/reconciler/context.ts";
import { policy, treeOf } from "../../../source/repository.ts";
import { autoscaler, configMap, service, workload } from "../../../support/manifests.ts";

const selecting = (name: string, app: string, port = 80): KubeObject => ({
  ...service(name),
  spec: { selector: { app }, ports: [{ port }] },
});
const labelled = (image: string, app: string): KubeObject =>
  workload(image, {
    spec: { template: { metadata: { labels: { app } }, spec: { containers: [{ name: "c", image }] } } },
  });
const all = (spec: object) => policy("all", { targets: [{ namespace: "shop" }], ...spec });
const configMaps = ["shared"];

/** The contents that each file may have. Each file starts with the first. */
const VARIANTS: Record<string, object[]> = {
  web: [workload("web:1", { configMaps }), workload("web:2"), workload("web:1", { configMaps, replicas: 2 })],
  api: [workload("api:1", { configMaps }), workload("api:2", { configMaps }), labelled("api:1", "web")],
  job: [workload("job:1"), workload("job:1", { annotations: { a: "1" } }), []],
  config: [configMap("shared", { a: "1" }), configMap("shared", { a: "2" }), []],
  service: [selecting("web", "web"), selecting("web", "web", 81), selecting("web", "job")],
  scaler: [autoscaler("web", 1, 2), autoscaler("web", 1, 3), autoscaler("web", 1, 2, "StatefulSet")],
  policy: [all({}), all({ group: "shop" }), all({ traffic: { router: "nginx" }, strategy: "canary" })],
};

test("skipping the workloads that a commit leaves untouched gives the same updates as looking at all of them", async () => {
  let nowMs = 0;
  const nothing = async () => undefined;
  const context = {
    key: Buffer.from("k"),
    clock: { now: () => nowMs },
    cluster: { get: nothing, apply: async (object) => object },
    history: { status: nothing, sourceAt: nothing },
  } as unknown as ReconcilerContext;
  const reader = createSourceReader();
  const records = new Map<string, WorkloadRecord>();
  const last: AcceptCache = {};
  const chosen = new Map<string, number>();
  const withoutStream = (value: unknown) => JSON.stringify(value).replace(/"stream":"\w+"/g, "");
  let passedOver = 0;

  const edit = fc.tuple(fc.constantFrom(...Object.keys(VARIANTS)), fc.nat(2), fc.boolean());
  for (const [name, variant, promotes] of fc.sample(edit, { seed: 7, numRuns: 300 })) {
    chosen.set(name, variant);
    const files = Object.entries(VARIANTS).map(([file, variants]) => [`${file}.yaml`, variants[chosen.get(file) ?? 0]]);
    const source = await reader.read(treeOf(Object.fromEntries(files)));
    const commit = { revision: `r${++nowMs}`, source, requested: () => undefined };
    const { updates, failures } = await planRecordUpdates(context, commit, records, last);
    expect(withoutStream(updates)).toBe(withoutStream((await planRecordUpdates(context, commit, records)).updates));
    expect([...failures]).toEqual([]);

    passedOver += [...records].filter(([key, one]) =>
      last.index.isUnchanged(key, one, source.policies.get(key)),
    ).length;
    for (const item of updates) {
      const record = "record" in item ? item.record : applySpec(records.get(item.key), item.change);
      records.set(item.key, promotes ? { ...record, stable: { ...record.spec.version, promotedMs: nowMs } } : record);
    }
  }
  expect(passedOver).toBeGreaterThan(100);
});
