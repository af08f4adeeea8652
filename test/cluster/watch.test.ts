import { expect, it, onTestFinished } from "vitest";
import { eventually, scriptedApi, status } from "./scripted-server.ts";

const item = (name: string, resourceVersion: string) => ({ metadata: { namespace: "shop", name, resourceVersion } });
const list = (resourceVersion: string, ...names: string[]) => ({
  metadata: { resourceVersion },
  items: names.map((name) => item(name, "1")),
});
const line = (type: string, object: object) => `${JSON.stringify({ type, object })}\n`;
const from = ({ url }) => url.searchParams.get("watch") && url.searchParams.get("resourceVersion");

/** A watch that has listed `a` and `b` at version 5, and its open stream. */
async function watching(onChange = (_name: string) => {}) {
  const server = await scriptedApi();
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const seen: string[] = [];
  const watcher = {
    changed({ metadata }) {
      seen.push(metadata.name);
      return onChange(metadata.name);
    },
    deleted: ({ namespace, name }) => seen.push(`${namespace}/${name} gone`),
  };
  const started = server.api.watch({ apiVersion: "v1", kind: "ConfigMap" }, watcher, stop.signal);
  (await server.next()).reply(200, { ...list("5", "a"), metadata: { continue: "more" } });
  const second = await server.next();
  expect(seen.splice(0)).toEqual(["a"]);
  second.reply(200, list("5", "b"));
  await started;
  expect(seen.splice(0)).toEqual(["b"]);
  return { ...server, stop, seen, stream: await server.next() };
}

it("resumes from the last bookmark when the server ends a stream, with no new list", async () => {
  const { stream, next, seen } = await watching();
  expect(Object.fromEntries(stream.url.searchParams)).toMatchObject({
    resourceVersion: "5",
    allowWatchBookmarks: "true",
    timeoutSeconds: expect.any(String),
  });
  stream.reply(200, line("ADDED", item("c", "6")) + line("BOOKMARK", { metadata: { resourceVersion: "9" } }));
  expect(from(await next())).toBe("9");
  expect(seen).toEqual(["c"]);
});

it.each([
  ["as an event in a stream that ends well", 200, line("ERROR", status(410, "Expired"))],
  ["as the HTTP status", 410, status(410, "Expired")],
  [
    "as too new, after etcd was restored",
    200,
    line("ERROR", { ...status(504, "Timeout"), details: { causes: [{ reason: "ResourceVersionTooLarge" }] } }),
  ],
])("lists again, and reports deletions, when the server rejects its resourceVersion %s", async (_, code, body) => {
  const { stream, next, seen } = await watching();
  stream.reply(code, body);
  (await next()).reply(200, list("20", "b", "c"));
  expect(from(await next())).toBe("20");
  expect(seen).toEqual(["b", "c", "shop/a gone"]);
});

it("reports no deletion from a list that failed part way", async () => {
  const { stream, next, seen } = await watching();
  stream.reply(410, status(410, "Expired"));
  (await next()).reply(200, { ...list("20", "a"), metadata: { continue: "more" } });
  (await next()).reply(500);
  expect(from(await next())).toBeNull();
  expect(seen).toEqual(["a"]);
});

it("replaces a connection after 90 s of silence, but not one with rare events", async () => {
  const { stream, next, seen, clock } = await watching();
  for (const name of ["c", "d"]) {
    await clock.advance(80_000);
    stream.response.write(line("ADDED", item(name, name)));
    await eventually(() => expect(seen).toContain(name));
  }
  await clock.advance(90_000);
  expect(from(await next())).toBe("d");
});

it("backs off from a server that fails or hangs up, and warns once", async () => {
  const { stream, next, clock, log } = await watching();
  stream.reply(200);
  for (let failures = 0; failures < 8; failures++) (await next()).reply(500);
  expect(from(await next())).toBe("5");
  expect(clock.waitsMs[0]).toBeLessThanOrEqual(100);
  expect(clock.waitsMs.at(-1)).toBeGreaterThanOrEqual(3750);
  expect(log.lines).toEqual([expect.stringMatching(/^warn: the watch of ConfigMap is reconnecting/)]);
});

it("joins an event that arrives in pieces, split within a character", async () => {
  const { stream, seen } = await watching();
  const bytes = Buffer.from(line("ADDED", item("c", "6")) + line("ADDED", item("é", "7")));
  const middle = bytes.indexOf("é") + 1;
  stream.response.write(bytes.subarray(0, middle));
  await eventually(() => expect(seen).toEqual(["c"]));
  stream.response.write(bytes.subarray(middle));
  await eventually(() => expect(seen).toEqual(["c", "é"]));
});

it("continues after the handler throws or rejects", async () => {
  const { stream, seen, log } = await watching((name) => {
    if (name === "c") throw new Error("thrown");
    return name === "d" ? Promise.reject(new Error("rejected")) : undefined;
  });
  stream.response.write(["c", "d", "e"].map((name) => line("ADDED", item(name, "6"))).join(""));
  await eventually(() => expect(log.lines).toHaveLength(2));
  await eventually(() => expect(seen).toEqual(["c", "d", "e"]));
});

it("closes its connection and its timer when aborted", async () => {
  const { stream, stop, clock } = await watching();
  stop.abort();
  await eventually(() => expect(stream.response.destroyed).toBe(true));
  expect(clock.pending).toBe(0);
});
