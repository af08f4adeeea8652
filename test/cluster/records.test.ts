import { randomBytes } from "node:crypto";
import { gzipSync } from "node:zlib";
import { expect, it } from "vitest";
import { refOf } from "../../src/base/object.ts";
import { describeError } from "../../src/base/problem.ts";
import { ensureInstanceKey, RecordStore } from "../../src/cluster/records.ts";
import { secretReader } from "../../src/cluster/secrets.ts";
import { SandboxCluster } from "../../src/sandbox/cluster.ts";

const newHome = () => ({ cluster: new SandboxCluster(), namespace: "default", instance: "prod" });

it("keeps records apart by shelf and instance, for the next process to load", async () => {
  const home = newHome();
  const releases = new RecordStore(home, "release");
  await releases.save("shop/Deployment/web", { stage: 1 });
  await releases.save("shop/Deployment/web", { stage: 2 });
  await releases.save("gone", {});
  await releases.remove("gone");
  await new RecordStore(home, "inventory").save("other shelf", {});
  await new RecordStore({ ...home, instance: "staging" }, "release").save("other instance", {});
  expect(await new RecordStore(home, "release").loadAll()).toEqual(new Map([["shop/Deployment/web", { stage: 2 }]]));
});

it("refuses a deposed leader's writes until it has read again", async () => {
  const home = newHome();
  const [old, successor] = [new RecordStore(home, "release"), new RecordStore(home, "release")];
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
  const home = newHome();
  const records = new RecordStore(home, "release");
  await records.save("web", 1);
  await new RecordStore(home, "release").remove("web");
  await expect(records.save("web", 2)).rejects.toMatchObject({ status: 404 });
  expect(await records.reload("web")).toBeUndefined();
  await records.save("web", 2);
  expect(await records.reload("web")).toBe(2);
});

it.each([
  ["a damaged record", "hunter2 {", /is damaged/],
  ["a later format", JSON.stringify({ format: 2, id: "web", value: "hunter2" }), /has format 2/],
])("stops at %s without quoting it", async (_, stored, expected) => {
  const home = newHome();
  await new RecordStore(home, "release").save("web", 1);
  const [secret] = await home.cluster.list({ apiVersion: "v1", kind: "Secret" });
  await home.cluster.patch(refOf(secret), { data: { record: gzipSync(stored).toString("base64") } });
  const message = await new RecordStore(home, "release").loadAll().catch(describeError);
  expect(message).toMatch(expected);
  expect(message).not.toContain("hunter2");
});

it("says what to do about a record that is too large", async () => {
  const saving = new RecordStore(newHome(), "release").save("web", randomBytes(1_100_000).toString("base64"));
  await expect(saving).rejects.toThrow(/over the limit/);
});

it("gives two processes that start together the same key", async () => {
  const home = newHome();
  const [one, other] = await Promise.all([ensureInstanceKey(home), ensureInstanceKey(home)]);
  expect(one).toHaveLength(32);
  expect(other).toEqual(one);
  expect(await ensureInstanceKey({ ...home, instance: "staging" })).not.toEqual(one);
});

it("reads a Secret's current values, and names one that is missing", async () => {
  const { cluster } = newHome();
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
