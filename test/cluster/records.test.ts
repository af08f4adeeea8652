import { randomBytes } from "node:crypto";
import { gzipSync } from "node:zlib";
import { expect, it } from "vitest";
import { z } from "zod";
import { refOf } from "../../src/base/object.ts";
import { describeError } from "../../src/base/problem.ts";
import { ensureInstanceKey, RecordStore } from "../../src/cluster/records.ts";
import { secretReader } from "../../src/cluster/secrets.ts";
import { SandboxCluster } from "../../src/sandbox/cluster.ts";

const newStore = () => ({ cluster: new SandboxCluster(), namespace: "default", instance: "prod" });

it("keeps records apart by type and instance, for the next process to load", async () => {
  const store = newStore();
  const releases = new RecordStore(store, "release");
  await releases.save("shop/Deployment/web", { stage: 1 });
  await releases.save("shop/Deployment/web", { stage: 2 });
  await releases.save("gone", {});
  await releases.remove("gone");
  await new RecordStore(store, "inventory").save("other type", {});
  await new RecordStore({ ...store, instance: "staging" }, "release").save("other instance", {});
  expect(await new RecordStore(store, "release").loadAll()).toEqual(new Map([["shop/Deployment/web", { stage: 2 }]]));
});

it("fails a deposed leader's writes until it has read the record again", async () => {
  const store = newStore();
  const [old, successor] = [new RecordStore(store, "release"), new RecordStore(store, "release")];
  await old.save("web", 1);
  await successor.loadAll();
  await successor.save("web", 2);
  await successor.save("cart", 1);
  await expect(old.save("web", 3)).rejects.toMatchObject({ status: 409 });
  await expect(old.remove("web")).rejects.toMatchObject({ status: 409 });
  await expect(old.save("cart", 3)).rejects.toMatchObject({ status: 409 });
  expect(await old.reload("web")).toBe(2);
  await old.save("web", 3);
  expect(await successor.reload("web")).toBe(3);
});

it("saves again after a record was deleted and reloaded", async () => {
  const store = newStore();
  const records = new RecordStore(store, "release");
  await records.save("web", 1);
  await new RecordStore(store, "release").remove("web");
  await expect(records.save("web", 2)).rejects.toMatchObject({ status: 404 });
  expect(await records.reload("web")).toBeUndefined();
  await records.save("web", 2);
  expect(await records.reload("web")).toBe(2);
});

it.each([
  ["a damaged record", "hunter2 {", /is damaged/],
  ["a later format", JSON.stringify({ format: 2, id: "web", value: "hunter2" }), /has format 2/],
])("stops at %s without quoting it", async (_, stored, expected) => {
  const store = newStore();
  await new RecordStore(store, "release").save("web", 1);
  const [secret] = await store.cluster.list({ apiVersion: "v1", kind: "Secret" });
  await store.cluster.patch(refOf(secret), { data: { record: gzipSync(stored).toString("base64") } });
  const message = await new RecordStore(store, "release").loadAll().catch(describeError);
  expect(message).toMatch(expected);
  expect(message).not.toContain("hunter2");
});

it("names the field of a record that does not fit its schema, and not the value", async () => {
  const store = newStore();
  await new RecordStore(store, "release").save("web", { stage: "hunter2" });
  const checked = new RecordStore(store, "release", { schema: z.object({ stage: z.number() }) });
  const message = await checked.reload("web").catch(describeError);
  expect(message).toMatch(/Secret default\/belay\.prod\.release\.\w+ is invalid at stage\. Delete that Secret/);
  expect(message).not.toContain("hunter2");
});

it("rejects a record that is too large for a Secret", async () => {
  const saving = new RecordStore(newStore(), "release").save("web", randomBytes(1_100_000).toString("base64"));
  await expect(saving).rejects.toThrow(/over the limit/);
});

it("gives two processes that start together the same key", async () => {
  const store = newStore();
  const [one, other] = await Promise.all([ensureInstanceKey(store), ensureInstanceKey(store)]);
  expect(one).toHaveLength(32);
  expect(other).toEqual(one);
  expect(await ensureInstanceKey({ ...store, instance: "staging" })).not.toEqual(one);
});

it("reads a Secret's current values, and names one that is missing", async () => {
  const { cluster } = newStore();
  const read = secretReader(cluster, "default");
  await expect(read({ name: "a" })).rejects.toThrow("Secret default/a does not exist");
  await cluster.create({
    apiVersion: "v1",
    kind: "Secret",
    metadata: { namespace: "default", name: "a" },
    stringData: { x: "é" },
  });
  expect(await read({ name: "a" })).toEqual({ x: "é" });
});
