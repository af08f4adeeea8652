import { describe, expect, it } from "vitest";
import { SharedLists } from "../../../../src/release/reconciler/observe/shared-lists.ts";

const SERVICES = { apiVersion: "v1", kind: "Service", namespace: "shop" };

function slowServer() {
  const calls = [];
  const cluster = { list: () => new Promise((resolve, reject) => calls.push({ resolve, reject })) };
  return { calls, lists: new SharedLists(cluster, new AbortController().signal) };
}

describe("a list that many releases want", () => {
  it("is requested once more for all callers that came while a request was in flight", async () => {
    const { calls, lists } = slowServer();
    const [first, ...later] = [1, 2, 3].map(() => lists.list(SERVICES));
    calls[0].resolve(["old"]);
    expect(await first).toEqual(["old"]);
    await expect.poll(() => calls.length).toBe(2);
    calls[1].resolve(["new"]);
    expect(await Promise.all(later)).toEqual([["new"], ["new"]]);
    void lists.list(SERVICES);
    void lists.list({ ...SERVICES, namespace: "other" });
    expect(calls).toHaveLength(4);
  });

  it("does not pass a failure on to callers that came later", async () => {
    const { calls, lists } = slowServer();
    const [first, second] = [lists.list(SERVICES), lists.list(SERVICES)];
    calls[0].reject(new Error("down"));
    await expect(first).rejects.toThrow("down");
    await expect.poll(() => calls.length).toBe(2);
    calls[1].resolve([]);
    expect(await second).toEqual([]);
  });
});
