import { expect, test } from "vitest";
import { RecordStore } from "../../../src/cluster/records.ts";
import { VirtualClock } from "../../../src/sandbox/clock.ts";
import { SandboxCluster } from "../../../src/sandbox/cluster.ts";
import { Inventory } from "../../../src/sync/inventory/inventory.ts";

const { signal } = new AbortController();

/** A shard as it is stored in format 1. */
const SHARD = {
  "/ConfigMap/shop/reserved": { apiVersion: "v1" },
  "apps/Deployment/shop/web": {
    apiVersion: "apps/v1",
    uid: "u1",
    digest: "d1",
    mark: "m1",
    replicas: { asked: 3, stored: 2 },
  },
  "/ConfigMap/shop/held": { apiVersion: "v1", fate: "held" },
  "/ConfigMap/shop/due": { apiVersion: "v1", fate: "due" },
  "/Namespace//old": { apiVersion: "v1", fate: "named" },
};

async function withShard(shard: unknown) {
  const clock = new VirtualClock();
  const store = { cluster: new SandboxCluster(clock), namespace: "default", instance: "default" };
  const records = new RecordStore(store, "inventory");
  await clock.run(records.save("0", shard));
  return { clock, records, inventory: new Inventory(store) };
}

test("a format 1 shard is read, and is written back with the same field names and values", async () => {
  const { clock, records, inventory } = await withShard(SHARD);
  await clock.run(inventory.load(signal));
  expect([...inventory.entries.values()]).toEqual([
    { apiVersion: "v1" },
    { apiVersion: "apps/v1", uid: "u1", digest: "d1", ownedFieldsHash: "m1", replicas: { requested: 3, stored: 2 } },
    { apiVersion: "v1", pruneState: "held" },
    { apiVersion: "v1", pruneState: "allowed" },
    { apiVersion: "v1", pruneState: "confirmedByName" },
  ]);
  inventory.set("/ConfigMap/shop/new", { apiVersion: "v1" });
  await clock.run(inventory.flush(signal));
  expect(await clock.run(records.reload("0"))).toEqual({ ...SHARD, "/ConfigMap/shop/new": { apiVersion: "v1" } });
});

test.each([
  [{ "/ConfigMap/shop/a": { apiVersion: "v1", fate: "later" } }, "/ConfigMap/shop/a.fate"],
  [{ "/ConfigMap/shop/a": { uid: "u1" } }, "/ConfigMap/shop/a.apiVersion"],
  [["/ConfigMap/shop/a"], "top level"],
])("an invalid shard is not used, and the error names the Secret and the field: %j", async (shard, field) => {
  const { clock, inventory } = await withShard(shard);
  const error = await clock.run(inventory.load(signal)).catch((thrown) => thrown);
  expect(error.message).toContain("default/belay.default.inventory.");
  expect(error.message).toContain(field);
  expect(inventory.entries.size).toBe(0);
});
