import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** The licences of the bundled packages require their notices to be included in every copy. */
function notices(...packages: string[]): string {
  const text = (name: string): string => readFileSync(join(ROOT, "node_modules", name, "LICENSE"), "utf8").trim();
  return packages.map((name) => `/*! ${name}\n${text(name)}\n*/`).join("\n");
}

/** Bundles the dashboard into the files that src/server/routes/dashboard.ts serves. */
export function bundleDashboard(outdir: string): void {
  buildSync({
    absWorkingDir: join(ROOT, "src/web"),
    entryPoints: ["app.tsx", "index.html", "icon.svg"],
    loader: { ".html": "copy", ".svg": "copy" },
    outdir,
    bundle: true,
    minify: true,
    format: "esm",
    target: ["chrome116", "firefox124", "safari17.4"],
    footer: { js: notices("preact", "uplot"), css: notices("uplot") },
    logLevel: "warning",
  });
}
