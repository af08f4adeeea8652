import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../git/remote.ts";
import { servedShop } from "./test-server.ts";

test("only the dashboard's bundle is served without a token, under a strict Content-Security-Policy", async () => {
  const dashboardDir = tempDir();
  const { url, get } = await servedShop({}, { dashboardDir, tokens: { team: { can: ["read"], workloads: ["*"] } } });
  expect(await get("/")).toMatchObject({ status: 404, body: { remedy: expect.stringContaining("npm run build") } });

  for (const name of ["index.html", "app.js", "other.js"]) writeFileSync(join(dashboardDir, name), `the ${name}`);
  const { text, headers } = await get("/");
  expect(text).toBe("the index.html");
  expect(headers).toMatchObject({ "content-type": "text/html; charset=utf-8", "x-content-type-options": "nosniff" });
  expect(headers["content-security-policy"]).toMatch(/^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/);
  expect(headers["content-security-policy"]).not.toContain("unsafe");
  expect(await get("/", { "if-none-match": headers.etag })).toMatchObject({ status: 304, text: "" });
  expect((await get("/", { "accept-encoding": "gzip;q=0" })).text).toBe("the index.html");

  const script = await fetch(`${url}/assets/app.js`);
  expect([script.headers.get("content-encoding"), await script.text()]).toEqual(["gzip", "the app.js"]);
  expect((await get("/assets/other.js")).status).toBe(404);
  expect((await get("/api/workloads")).status).toBe(401);
});
