import { randomBytes } from "node:crypto";
import { expect, it, onTestFinished } from "vitest";
import { keyOf, refOf } from "../../../../src/base/object.ts";
import { RecordStore } from "../../../../src/cluster/records.ts";
import { readWorkloadRecords } from "../../../../src/release/reconciler/records/record-reader.ts";
import { WorkloadRecordStore } from "../../../../src/release/reconciler/records/workload-record-store.ts";
import { VirtualClock } from "../../../../src/sandbox/clock.ts";
import { SandboxCluster } from "../../../../src/sandbox/cluster.ts";
import { configMap } from "../../../support/manifests.ts";
import { scenario } from "../../../support/scenario.ts";

const log = { debug() {}, info() {}, warn() {}, error() {} };

/** An empty cluster, and a real record to store in it with any config. */
async function setUp() {
  const shop = await scenario();
  const life = new AbortController();
  onTestFinished(() => life.abort());
  const { signal } = life;
  const [base] = await readWorkloadRecords(
    { cluster: shop.cluster, namespace: "belay-system", instance: "default" },
    signal,
  );
  const clock = new VirtualClock();
  const cluster = new SandboxCluster(clock);
  const config = { cluster, namespace: "default", instance: "prod" };
  return {
    cluster,
    clock,
    config,
    id: keyOf(base.spec.workload),
    recordWith: (...marks: string[]) => ({
      ...base,
      stable: { ...base.stable, config: marks.map((MARK) => configMap("settings", { MARK })) },
    }),
    /** The store of a process that has just started. */
    async start(key = Buffer.alloc(32)) {
      const store = new WorkloadRecordStore(config, { key, clock, log, signal });
      return Object.assign(store, { loaded: await store.loadAll() });
    },
    chunks: () => cluster.store.list({ apiVersion: "v1", kind: "Secret", labels: "belay/shelf=content" }),
    /** Delays the next call that matches until the returned function is called. */
    delay(verb: string, type: string) {
      let proceed: () => void;
      cluster.intercept = (call) => {
        if (call.verb !== verb || !call.ref.name.includes(`.${type}.`)) return;
        cluster.intercept = undefined;
        return new Promise<void>((resolve) => {
          proceed = resolve;
        });
      };
      return async () => {
        proceed();
        await clock.advance(10_000);
      };
    },
  };
}

it("writes only the record when the workload has no config, or none that is new", async () => {
  const { cluster, start, id, recordWith } = await setUp();
  const store = await start();
  const writesOf = async (record) => {
    const before = cluster.writes.length;
    await store.save(id, record);
    return cluster.writes.slice(before).map((write) => write.replace(/ .*\.prod\.(\w+)\..*/, " $1"));
  };
  expect(await writesOf(recordWith())).toEqual(["create workload"]);
  expect(await writesOf(recordWith("a", "a"))).toEqual(["create content", "update workload"]);
  expect(await writesOf(recordWith("a"))).toEqual(["update workload"]);
});

it("names content by a hash that depends on the instance's key", async () => {
  const { start, chunks, recordWith } = await setUp();
  await (await start(randomBytes(32))).save("one", recordWith("a"));
  await (await start(randomBytes(32))).save("other", recordWith("a"));
  expect(chunks()).toHaveLength(2);
});

it("stores a record that is too large for a Secret even without its config", async () => {
  const { start, id, recordWith } = await setUp();
  const handledCommands = Array.from({ length: 100 }, () => randomBytes(20_000).toString("base64"));
  const record = { ...recordWith("a"), handledCommands };
  await (await start()).save(id, record);
  expect(JSON.stringify((await start()).loaded.records) === JSON.stringify([record])).toBe(true);
});

it("keeps content that a deposed leader deletes late, if the next leader has used it again", async () => {
  const { start, id, recordWith, delay, clock } = await setUp();
  const deposed = await start();
  await deposed.save(id, recordWith("a"));
  const deleteLands = delay("delete", "content");
  await deposed.save(id, recordWith("b"));
  await clock.advance(1);
  await (await start()).save(id, recordWith("a"));
  await deleteLands();
  expect((await start()).loaded).toEqual({ records: [recordWith("a")], unreadable: [] });
});

it("keeps shared content for a deposed leader's late write, though its only other user has dropped it", async () => {
  const { start, id, recordWith, delay, clock } = await setUp();
  const deposed = await start();
  await deposed.save("peer", recordWith("shared"));
  await deposed.save(id, recordWith());
  const writeLands = delay("update", "workload");
  void deposed.save(id, recordWith("shared"));
  await clock.advance(1);
  const leader = await start();
  await leader.remove("peer");
  leader.releaseOrphanedContent();
  await clock.advance(1);
  await writeLands();
  expect(await leader.reload(id)).toEqual(recordWith("shared"));
});

it("deletes the content that a crash left unused, at the record's next write", async () => {
  const { start, id, recordWith, delay, clock, chunks } = await setUp();
  const killed = await start();
  await killed.save(id, recordWith("a"));
  delay("update", "workload");
  void killed.save(id, recordWith("b"));
  await clock.advance(1);
  const next = await start();
  expect([next.loaded.records, chunks().length]).toEqual([[recordWith("a")], 2]);
  await next.save(id, recordWith("a"));
  await clock.advance(1);
  expect(chunks()).toHaveLength(1);
});

it("deletes the content of a record that a person deleted", async () => {
  const { start, id, recordWith, cluster, clock, chunks } = await setUp();
  await (await start()).save(id, recordWith("a"));
  const [record] = cluster.store.list({ apiVersion: "v1", kind: "Secret", labels: "belay/shelf=workload" });
  cluster.api.delete(refOf(record));
  (await start()).releaseOrphanedContent();
  await clock.advance(1);
  expect(chunks()).toEqual([]);
});

it("is found, and reported as too new, by a Belay that reads only format 1", async () => {
  const { start, id, recordWith, config } = await setUp();
  await (await start()).save(id, recordWith("a"));
  await expect(new RecordStore(config, "workload").loadAll()).rejects.toThrow(/has format 2/);
});
