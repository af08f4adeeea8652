// Bundles the worker, since code that is compiled on the fly names every closure as it is made, which is slow.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

export async function bundleWorker(
  entry = new URL("worker.ts", import.meta.url),
): Promise<{ path: string; remove(): void }> {
  const cache = fileURLToPath(new URL("../../node_modules/.cache", import.meta.url));
  mkdirSync(cache, { recursive: true });
  const folder = mkdtempSync(join(cache, "faults-"));
  const path = join(folder, "worker.mjs");
  const entryPoints = [fileURLToPath(entry)];
  await build({ entryPoints, outfile: path, bundle: true, packages: "external", format: "esm", platform: "node" });
  return { path, remove: () => rmSync(folder, { recursive: true, force: true }) };
}
