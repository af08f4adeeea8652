import { expect, it } from "vitest";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { eventually, scriptedServer } from "../cluster/scripted-server.ts";
import { CONTEXT, setUpHooks } from "./fixtures.ts";

async function loaded(answer = ({ reply }) => reply(200)) {
  const canary = await scriptedServer(answer);
  const ports = [
    { name: "dns", port: 53, protocol: "UDP" },
    { name: "web", port: canary.port },
  ];
  const metadata = { namespace: "default", name: "web-canary" };
  const canaryService = { apiVersion: "v1", kind: "Service", metadata, spec: { clusterIP: "127.0.0.1", ports } };
  const given = setUpHooks({ clock: new VirtualClock() });
  const start = (load: object) => given.call({ load, timeout: "1h" }, { canaryService });
  const received = (count: number) => eventually(() => expect(canary.exchanges).toHaveLength(count));
  return { ...given, canary, start, received };
}

it("sends the declared request to the canary's Service", async () => {
  const { start, canary, received } = await loaded();
  expect(await start({ path: "/cart?id=1", method: "POST", body: "é", headers: { "x-test": "1" } })).toMatchObject({
    ok: true,
  });
  await received(1);
  const headers = { host: `web-canary.default.svc:${canary.port}`, "x-test": "1" };
  expect(canary.exchanges[0]).toMatchObject({ body: "é", request: { method: "POST", url: "/cart?id=1", headers } });
});

it("keeps one rate however often it is called, and stops by itself after the last call", async () => {
  const { start, clock, received } = await loaded();
  for (let call = 0; call < 3; call++) {
    await start({ rate: 5, duration: "2s" });
    await clock.advance(1000);
  }
  await clock.advance(999);
  await received(20);
  await clock.advance(1);
  expect(clock.pending).toBe(0);
  await start({ rate: 5, duration: "2s" });
  await received(21);
});

it("holds a bounded number of connections to a canary that hangs", async () => {
  const { start, clock, received } = await loaded(() => {});
  await start({ rate: 1000 });
  await clock.advance(2000);
  expect(clock.pending).toBe(128 + 1);
  await received(128);
});

it("stops with its own release, and with the process", async () => {
  const { start, clock, hooks, life } = await loaded();
  await start({});
  await hooks.end({ ...CONTEXT, release: "another" }, life.signal);
  expect(clock.pending).toBeGreaterThan(0);
  await hooks.end(CONTEXT, life.signal);
  expect(clock.pending).toBe(0);
  await start({});
  life.abort();
  expect(clock.pending).toBe(0);
});

it("goes to a given URL, and warns once when nothing answers there", async () => {
  const { call, canary, clock, log } = await loaded();
  canary.close();
  await call({ load: { url: canary.url, rate: 50 } });
  await clock.advance(1000);
  await eventually(() => expect(log.lines).toEqual([expect.stringMatching(/load on 127.0.0.1:\d+ gets no answer/)]));
});

it("fails when there is no Service or no such port", async () => {
  const { start, call } = await loaded();
  expect((await start({ port: "http" })).message).toBe(
    "Service default/web-canary has no TCP port http. Name one of web.",
  );
  expect((await call({ load: {} })).message).toContain("no Service reaches the new version");
});
