import { writeFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { refOf } from "../../src/base/object.ts";
import { configMap } from "../contract/objects.ts";
import { eventually, scriptedApi, status, tempFiles } from "./scripted-server.ts";

const object = configMap("shop", "a");
const ref = refOf(object);

describe("a call", () => {
  it("obeys Retry-After, and backs off exponentially without it", async () => {
    const { api, next, clock } = await scriptedApi();
    const applied = api.apply(object);
    (await next()).reply(429, status(429, "TooManyRequests"), { "retry-after": "3" });
    (await next()).reply(429, "slow down");
    (await next()).reply(429, "slow down");
    (await next()).reply(200, object);
    expect(await applied).toEqual(object);
    for (const [index, leastMs] of [3000, 500, 1000].entries()) {
      expect(clock.waitsMs[index]).toBeGreaterThanOrEqual(leastMs);
      expect(clock.waitsMs[index]).toBeLessThanOrEqual(leastMs * 1.25);
    }
  });

  it("gives up on endless throttling with a transient error", async () => {
    const { api, next } = await scriptedApi();
    const failed = expect(api.get(ref)).rejects.toMatchObject({ status: 429, transient: true });
    for (let attempt = 0; attempt < 7; attempt++) (await next()).reply(429);
    await failed;
  });

  it.each([
    ["apply", object],
    ["delete", ref],
  ])("does not send a throttled %s again once `permit` rejects", async (verb, subject) => {
    const { api, next, exchanges } = await scriptedApi();
    let leading = true;
    const permit = () => (leading ? Promise.resolve() : Promise.reject(new Error("deposed")));
    const failed = expect(api[verb](subject, { permit })).rejects.toThrow("deposed");
    const { reply } = await next();
    leading = false;
    reply(429);
    await failed;
    expect(exchanges).toHaveLength(2);
  });

  it("does not repeat a write that may have happened", async () => {
    const { api, next, exchanges } = await scriptedApi();
    const failed = expect(api.create(object)).rejects.toMatchObject({ status: 0, transient: true });
    (await next()).response.destroy();
    await failed;
    expect(exchanges.filter(({ request }) => request.method === "POST")).toHaveLength(1);
  });

  it("repeats a read whose pooled connection had been closed", async () => {
    const { api, next } = await scriptedApi();
    const read = api.get(ref);
    (await next()).response.destroy();
    (await next()).reply(200, object);
    expect(await read).toEqual(object);
  });

  it("times out if the response stalls half way", async () => {
    const { api, next, clock } = await scriptedApi();
    const failed = expect(api.get(ref)).rejects.toMatchObject({ status: 0, message: expect.stringContaining("35s") });
    (await next()).response.write("{");
    await clock.advance(35_000);
    await failed;
  });

  it("is queued when 32 are running, and leaves nothing behind when aborted", async () => {
    const { api, next, clock, exchanges } = await scriptedApi();
    const stop = new AbortController();
    const calls = Promise.allSettled(Array.from({ length: 40 }, () => api.get(ref, stop)));
    await eventually(() => expect(exchanges).toHaveLength(1 + 32));
    expect(clock.pending).toBe(32);
    (await next()).reply(200, object);
    await eventually(() => expect(exchanges).toHaveLength(1 + 33));
    stop.abort("enough");
    expect((await calls).filter(({ reason }) => reason === "enough")).toHaveLength(39);
    expect(clock.pending).toBe(0);
  });

  it.each([{ name: "" }, { name: ".." }, { name: "a/status" }, { namespace: ".." }, { namespace: undefined }])(
    "for the invalid name or namespace %j is never sent",
    async (wrong) => {
      const { api, exchanges } = await scriptedApi();
      await expect(api.delete({ ...ref, ...wrong })).rejects.toMatchObject({ status: 400 });
      expect(exchanges).toHaveLength(1);
    },
  );

  it("reads a rotated token at once after a 401, and otherwise within a minute", async () => {
    const { api, next, path, clock } = await scriptedApi({ user: { tokenFile: "token" }, files: { token: "one\n" } });
    const answer = async (code) => {
      const { request, reply } = await next();
      reply(code, object);
      return request.headers.authorization;
    };
    writeFileSync(path("token"), "two");
    expect(
      (await Promise.all([api.get(ref), answer(401).then(async (first) => [first, await answer(200)])]))[1],
    ).toEqual(["Bearer one", "Bearer two"]);
    writeFileSync(path("token"), "three");
    await clock.advance(60_000);
    expect((await Promise.all([api.get(ref), answer(200)]))[1]).toBe("Bearer three");
  });

  it("runs a credential plugin once for many calls, and again when its token is rejected", async () => {
    const script = `echo >> "$RUNS"; case $KUBERNETES_EXEC_INFO in *interactive*) ;; *) exit 1;; esac
      n=0; while read _; do n=$((n+1)); done < "$RUNS"; echo '{"status":{"token":"run-'$n'"}}'`;
    const exec = { command: "/bin/sh", args: ["-c", `RUNS=$0; ${script}`, tempFiles()("runs")] };
    const { api, next } = await scriptedApi({ user: { exec } });
    const calls = Promise.all([api.get(ref), api.get(ref)]);
    const refused = [await next(), await next()];
    for (const { reply } of refused) reply(401);
    const repeated = [await next(), await next()];
    for (const { reply } of repeated) reply(200, object);
    await calls;
    const tokens = [...refused, ...repeated].map(({ request }) => request.headers.authorization.slice(7));
    expect(tokens).toEqual(["run-1", "run-1", "run-2", "run-2"]);
  });

  it("logs each of the server's warnings once", async () => {
    const { api, next, log } = await scriptedApi();
    const calls = Promise.all([api.apply(object), api.apply(object)]);
    for (const _ of [1, 2]) (await next()).reply(200, object, { warning: '299 - "v1 is deprecated"' });
    await calls;
    expect(log.lines).toEqual(['warn: the API server warns: "v1 is deprecated"']);
  });

  it("redacts a Secret's values from a webhook's error, in any encoding", async () => {
    const { api, next } = await scriptedApi();
    const stringData = { key: 'first line\nsecond "line"', pin: "42" };
    const secret = { ...object, kind: "Secret", data: { password: btoa("correct horse") }, stringData };
    const failure = api.apply(secret).catch((error) => error);
    const quoted = [
      btoa("correct horse"),
      "correct horse",
      JSON.stringify(stringData.key),
      "first line",
      btoa("42"),
      42,
    ];
    (await next()).reply(403, status(403, "Forbidden", `denied in 142ms: ${quoted.join(", ")}`));
    expect((await failure).message).toBe(
      'denied in 142ms: (hidden), (hidden), "(hidden)", (hidden), (hidden), (hidden)',
    );
  });
});

describe("discovery", () => {
  const widget = { apiVersion: "example.com/v1", kind: "Widget" };
  const resources = [
    { name: "widgets", kind: "Widget", namespaced: true },
    { name: "widgets/status", kind: "Widget", namespaced: false },
  ];

  it("shares one request between concurrent misses, even when one caller gives up, and caches the hit", async () => {
    const { api, next, exchanges } = await scriptedApi();
    const stop = new AbortController();
    const impatient = expect(api.describe(widget, stop)).rejects.toBe("enough");
    const others = Promise.all([api.describe(widget), api.describe({ ...widget, kind: "Gadget" })]);
    const { reply } = await next();
    stop.abort("enough");
    await impatient;
    reply(200, { resources });
    expect(await others).toEqual([{ namespaced: true }, undefined]);
    expect(await api.describe(widget)).toEqual({ namespaced: true });
    expect(exchanges).toHaveLength(2);
  });

  it("does not take the 404 of a proxy with no backend for a missing object", async () => {
    const { api, next } = await scriptedApi();
    for (const [asked, pages] of [
      [ref, 1],
      [{ ...ref, ...widget }, 2],
    ]) {
      const failed = expect(api.get(asked)).rejects.toMatchObject({ transient: true });
      for (let page = 0; page < pages; page++) (await next()).reply(404, "404 page not found");
      await failed;
    }
  });

  it("does not take a broken aggregated API for a missing object", async () => {
    const { api, next } = await scriptedApi();
    const failed = expect(api.get({ ...ref, ...widget })).rejects.toMatchObject({ status: 503 });
    (await next()).reply(503, "service unavailable");
    await failed;
  });
});

it("starts a list again when its pages expire", async () => {
  const { api, next } = await scriptedApi();
  const page = (name, more) => ({ metadata: { continue: more }, items: [{ metadata: { name } }] });
  const listed = api.list({ apiVersion: "v1", kind: "ConfigMap" });
  (await next()).reply(200, page("old", "more"));
  (await next()).reply(410, status(410, "Expired"));
  (await next()).reply(200, page("a", "more"));
  (await next()).reply(200, page("b"));
  expect((await listed).map(({ kind, metadata }) => `${kind} ${metadata.name}`)).toEqual([
    "ConfigMap a",
    "ConfigMap b",
  ]);
});
