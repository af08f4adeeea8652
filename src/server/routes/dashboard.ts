import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import type { FastifyInstance } from "fastify";
import { HttpError } from "../http-error.ts";

const BUILT_ASSETS = fileURLToPath(new URL("../../web/assets", import.meta.url));

/** A fixed list, so that no part of a request's path is ever used as a file name. */
const FILES = [
  { url: "/", name: "index.html", type: "text/html" },
  { url: "/assets/app.js", name: "app.js", type: "text/javascript" },
  { url: "/assets/app.css", name: "app.css", type: "text/css" },
  { url: "/assets/icon.svg", name: "icon.svg", type: "image/svg+xml" },
];

/** The two Trusted Types directives stop the browser from turning any string into markup. */
const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join("; ");

interface Asset {
  plain: Buffer;
  gzipped: Buffer;
  etag: string;
}

async function loadAsset(path: string): Promise<Asset> {
  const plain = await readFile(path).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT") throw error;
    throw new HttpError(404, "the dashboard is not built", "Run npm run build, and start Belay from dist/.");
  });
  return { plain, gzipped: gzipSync(plain), etag: `W/"${createHash("sha256").update(plain).digest("base64url")}"` };
}

/** Serves the dashboard's bundle. These routes need no token, because the bundle is the same for every installation. */
export function addDashboard(app: FastifyInstance, folder = BUILT_ASSETS): void {
  for (const { url, name, type } of FILES) {
    let asset: Asset | undefined;
    app.get(url, { exposeHeadRoute: true }, async ({ headers }, reply) => {
      asset ??= await loadAsset(join(folder, name));
      const { plain, gzipped, etag } = asset;
      reply.headers({
        etag,
        vary: "accept-encoding",
        "cache-control": "no-cache",
        "content-security-policy": CONTENT_SECURITY_POLICY,
      });
      if (headers["if-none-match"] === etag) return reply.code(304).send();
      reply.type(`${type}; charset=utf-8`);
      const zip = /\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))/.test(String(headers["accept-encoding"]));
      return zip ? reply.header("content-encoding", "gzip").send(gzipped) : reply.send(plain);
    });
  }
}
