import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parseListen } from "../../../src/server/address.ts";
import { Auth } from "../../../src/server/auth/auth.ts";
import { covers, hashToken, parseTokens } from "../../../src/server/auth/tokens.ts";
import { tempDir } from "../../git/remote.ts";
import { workload } from "../../support/manifests.ts";
import { as, send, servedShop, serveShop, tokenOf, WEB, writeTokens } from "../test-server.ts";

const TOKENS = {
  viewer: { can: ["read"], workloads: ["*"] },
  team: { can: ["read", "command"], workloads: ["shop/db"] },
};

describe("with tokens", () => {
  test("every route but probes and metrics needs a token with the right ability and scope", async () => {
    const { get, post } = await servedShop({ objects: [workload("db:v1")] }, { tokens: TOKENS });
    const { paths } = (await get("/api/openapi.json", as("viewer"))).body;
    const guarded = Object.entries(paths).filter(([path]) => !/callbacks|webhook\/push/.test(path));
    for (const [path, operations] of guarded) {
      const url = path.replace(/[{}]/g, "");
      expect([path, (await ("get" in operations ? get(url) : post(url))).status]).toEqual([path, 401]);
    }
    for (const path of ["/healthz", "/health", "/readyz", "/metrics"]) expect((await get(path)).status).toBe(200);
    expect((await get("/api/status", as("nobody"))).status).toBe(401);
    expect((await post(`${WEB}/pause`, {}, as("viewer"))).status).toBe(403);
    expect((await post(`${WEB}/pause`, {}, as("team"))).status).toBe(403);
    expect((await get("/api/workloads/shop/Deployment/absent", as("team"))).status).toBe(403);
    expect((await get("/api/workloads", as("team"))).body.workloads).toMatchObject([
      { workload: "shop/Deployment/db" },
    ]);
    expect((await get("/api/history", as("team"))).text).not.toContain("web");
  });

  test("the tokens file can be rotated, and no token is accepted while it is invalid", async () => {
    const { get, tokensFile } = await servedShop({}, { tokens: TOKENS });
    const statuses = () =>
      Promise.all(["viewer", "next"].map(async (name) => (await get("/api/status", as(name))).status));
    writeTokens(tokensFile, { next: { ...TOKENS.viewer, token: undefined, sha256: hashToken(tokenOf("next")) } });
    expect(await statuses()).toEqual([401, 200]);
    writeFileSync(tokensFile, "tokens: [");
    expect(await statuses()).toEqual([401, 401]);
    writeTokens(tokensFile, TOKENS);
    expect(await statuses()).toEqual([200, 401]);
    // UTF-16 with a byte order mark, as PowerShell writes files.
    writeFileSync(tokensFile, `\uFEFF${readFileSync(tokensFile, "utf8")}\r\n`, "utf16le");
    expect(await statuses()).toEqual([200, 401]);
  });

  test("callers with no token are rate-limited apart from tokens, and writes have their own limit", async () => {
    const { shop, get, post } = await servedShop({}, { tokens: TOKENS });
    for (let count = 0; count < 30; count++) await get("/api/status");
    expect(await get("/api/status")).toMatchObject({ status: 429, headers: { "retry-after": "1" } });
    expect((await get("/api/status", as("viewer"))).status).toBe(200);
    for (let count = 0; count < 60; count++) await post(`${WEB}/pause`, {}, as("viewer"));
    expect((await post(`${WEB}/pause`, {}, as("viewer"))).status).toBe(429);
    await shop.advance("1s");
    expect((await post(`${WEB}/pause`, {}, as("viewer"))).status).toBe(403);
  });
});

describe("with no tokens", () => {
  test("on loopback, command-line clients and the dashboard are allowed, and cross-site requests are not", async () => {
    const { shop, url, get, post } = await servedShop({ stages: [50] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    const pause = `${WEB}/pause`;
    expect((await post(pause, {}, { origin: "https://other.example" })).status).toBe(403);
    expect((await post(pause, {}, { origin: "null" })).status).toBe(403);
    expect((await post(pause, {}, { origin: "http://127.0.0.1:1" })).status).toBe(403);
    expect((await get("/api/status", { "sec-fetch-site": "cross-site" })).status).toBe(403);
    expect((await get("/api/status", { host: "rebound.example:8080" })).status).toBe(403);
    expect((await get("/api/status", { host: "127.0.0.1.rebound.example" })).status).toBe(403);
    expect((await post(pause, {}, { "belay-forwarded": "1" })).status).toBe(401);
    expect((await post(pause, {}, { "content-type": "text/plain" })).status).toBe(415);
    expect(shop.status().phase).toBe("progressing");

    expect((await post(pause, {}, { origin: url, "sec-fetch-site": "same-origin" })).status).toBe(200);
    expect((await send(`${url}${WEB}/resume`, "POST")).status).toBe(200);
  });

  test.each([":8080", "0.0.0.0:8080", "[::]:8080", "belay.example:8080"])(
    "on %s, every request is rejected",
    (listen) => {
      const auth = new Auth({ listen: parseListen(listen), clock: { now: () => 0 } });
      const request = { headers: { host: "localhost" }, socket: { remoteAddress: "127.0.0.1" } };
      expect(() => auth.authorize(request, ["read"])).toThrow("needs a valid token");
    },
  );
});

test("an invalid request gets an error that does not quote the request", async () => {
  const { url, get, post } = await servedShop();
  const json = { "content-type": "application/json" };
  const replies = [
    await send(`${url}${WEB}/pause`, "POST", json, '{"user": marker'),
    await send(`${url}${WEB}/pause`, "POST", json, '{"__proto__": {"marker": 1}}'),
    await post(`${WEB}/pause`, { user: "marker\nBelay-Event: promoted" }),
    await post(`${WEB}/pause`, { user: "marker".repeat(5000) }),
    await get("/api/history?limit=marker"),
    await get("/api/commits/--marker"),
    await get("/api/workloads/%marker/a/b"),
    await get("/api/marker"),
  ];
  expect(replies.map(({ status }) => status)).toEqual([400, 400, 400, 413, 400, 400, 400, 404]);
  for (const { body, text } of replies) expect([typeof body.error, text.includes("marker")]).toEqual(["string", false]);
});

test("the server fails to start if the port is taken or the tokens file is missing", async () => {
  const { shop, url } = await servedShop();
  await expect(serveShop(shop, { listen: parseListen(url.slice("http://".length)) })).rejects.toThrow(
    "the port is taken",
  );
  await expect(serveShop(shop, { tokensFile: join(tempDir(), "absent") })).rejects.toThrow("cannot read");
});

test.each([
  ['tokens: [{name: a, token: "marker', "not YAML"],
  ["tokens: [{name: a, token: marker, can: [read], workloads: ['*']}]", "tokens.0.token: must be 16"],
  ["tokens: [{name: a, can: [read], workloads: ['*']}]", "either token or sha256"],
  ["tokens: [{name: a, token: marker-0123456789, can: [read], workloads: [web]}]", "workloads.0: must be"],
  ["tokens: [{name: a, marker-0123456789, can: [read], workloads: ['*']}]", "unknown field"],
  ["tokens: [{name: a, token: marker-0123456789, can: [deploy], workloads: ['*'], folder: a/../..}]", "folder"],
])("the tokens file %s is rejected without quoting a token", (text, reason) => {
  expect(() => parseTokens(text, "tokens.yaml")).toThrow(reason);
  expect(() => parseTokens(text, "tokens.yaml")).not.toThrow("marker");
});

test.each([
  ["shop/*", true],
  ["*/web", true],
  ["shop/Deployment/web", true],
  ["shop/StatefulSet/web", false],
  ["shop/we", false],
  ["other/web", false],
])("the scope %s covers shop/Deployment/web: %s", (scope, expected) => {
  expect(covers({ workloads: [scope] }, "shop/Deployment/web")).toBe(expected);
});
