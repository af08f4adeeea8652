import { expect, it } from "vitest";
import { scriptedServer } from "../cluster/scripted-server.ts";
import { CONTEXT, setUpHooks } from "./fixtures.ts";

/** Replies with each of these answers in order. */
const receiver = (...answers) => scriptedServer(({ reply }) => reply(...answers.shift()));

it("posts Flagger's payload, with metadata only when there is some", async () => {
  const { url, exchanges } = await receiver([200], [204]);
  const { call, clock } = setUpHooks();
  expect(await call({ url })).toEqual({ ok: true, message: "" });
  const event = { message: "Promoted", type: "Normal" };
  expect(await call({ url, metadata: { team: "{{ name }}", eventType: "mine" } }, { event })).toMatchObject({
    ok: true,
  });
  const [plain, eventful] = exchanges.map(({ body }) => JSON.parse(body));
  expect(exchanges[0].request).toMatchObject({ method: "POST", headers: { "content-type": "application/json" } });
  expect(plain).toEqual({
    name: "web-canary",
    namespace: "default",
    phase: "Progressing",
    checksum: "abc123",
    workload: CONTEXT.workload,
    release: "r1",
  });
  expect(eventful.metadata).toEqual({
    team: "{{ name }}",
    eventMessage: "Promoted",
    eventType: "Normal",
    timestamp: `${clock.now()}`,
  });
});

it("retries 5xx and 429 with doubling waits, or as long as asked", async () => {
  const { url } = await receiver([500], [502], [429, "", { "retry-after": "9" }], [200]);
  const { call, clock } = setUpHooks();
  expect(await call({ url, retries: 3 })).toMatchObject({ ok: true });
  expect(clock.waitsMs).toEqual([1000, 2000, 9000]);
});

it.each([403, 501])("does not retry %i, and reports its body as one short line", async (code) => {
  const { url, port } = await receiver([code, `not\r\napproved\u001b ${"x".repeat(3_000_000)}`]);
  const { message } = await setUpHooks().call({ url: `${url}/hunter2?token=hunter2`, retries: 3 });
  expect(message).toMatch(new RegExp(`^127.0.0.1:${port} answered ${code}: not approved x+\\.\\.\\.$`));
  expect(message).toHaveLength(200);
});

it("fails when nothing listens, saying how often it tried", async () => {
  const { url, close } = await receiver();
  close();
  expect((await setUpHooks().call({ url, retries: 2 })).message).toMatch(
    /did not answer \(3 attempts\): .*ECONNREFUSED/,
  );
});

it("applies the timeout to each attempt, including a stalled body", async () => {
  const { url, next } = await scriptedServer();
  const { call, clock } = setUpHooks();
  const result = call({ url, timeout: "20s", retries: 1 });
  for (const _ of [1, 2]) {
    (await next()).response.write("partly");
    await clock.advance(20_000);
  }
  expect(await result).toMatchObject({ ok: false, message: expect.stringContaining("timed out after 20s") });
});

it("rejects when aborted, and leaves no timer", async () => {
  const { url, next } = await scriptedServer();
  const { call, clock, life } = setUpHooks();
  const result = call({ url, retries: 5 });
  await next();
  life.abort("stopping");
  await expect(result).rejects.toBe("stopping");
  expect(clock.pending).toBe(0);
});

it("sends a Secret's current keys as headers, and hides them when the receiver quotes them", async () => {
  const { url, exchanges } = await scriptedServer(({ request, reply }) =>
    reply(401, `bad ${request.headers.authorization.slice(7)}`),
  );
  const { call, putSecret } = setUpHooks();
  for (const token of ["hunter2", "hunter3"]) {
    await putSecret({ Authorization: `Bearer ${token}\n` });
    expect((await call({ url, headersFrom: "keys" })).message).toMatch(/401: bad \(hidden\)$/);
    expect(exchanges.at(-1).request.headers.authorization).toBe(`Bearer ${token}`);
  }
});

it("makes no call when the Secret is missing or is not valid as headers", async () => {
  const { url, exchanges } = await receiver();
  const { call, putSecret } = setUpHooks();
  expect((await call({ url, headersFrom: "keys" })).message).toContain("Secret default/keys does not exist");
  await putSecret({ key: "hunter2\nmore" });
  expect((await call({ url, headersFrom: "keys" })).message).toMatch(
    /^key key of Secret default\/keys cannot be sent[^2]*$/,
  );
  expect(exchanges).toEqual([]);
});

it("follows no redirect", async () => {
  const elsewhere = await receiver([200]);
  const { url } = await receiver([307, "", { location: elsewhere.url }]);
  expect((await setUpHooks().call({ url })).message).toContain("redirects are not followed");
  expect(elsewhere.exchanges).toEqual([]);
});
