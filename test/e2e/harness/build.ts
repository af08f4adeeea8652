import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { bundleCommand } from "../../../scripts/command.ts";
import { bundleDashboard } from "../../../scripts/dashboard.ts";

const ROOT = fileURLToPath(new URL("../../..", import.meta.url));

/**
 * Compiles Belay into a folder of this run's own, and names its entry in BELAY_TEST_MAIN. The suite thus runs what
 * users run, and a process starts several times faster than from source. Types are checked elsewhere.
 */
export default async function build(): Promise<() => void> {
  const cache = join(ROOT, "node_modules/.cache");
  mkdirSync(cache, { recursive: true });
  const folder = mkdtempSync(join(cache, "belay-"));
  for (const name of ["package.json", "samples"]) symlinkSync(join(ROOT, name), join(folder, name));
  const args = ["-p", ROOT, "--noCheck", "--outDir", join(folder, "dist")];
  const { status, stdout } = spawnSync(join(ROOT, "node_modules/.bin/tsc"), args, { encoding: "utf8" });
  if (status !== 0) throw new Error(`Belay does not compile:\n${stdout}`);
  bundleDashboard(join(folder, "dist/web/assets"));
  await bundleCommand(join(folder, "dist"));
  process.env.BELAY_TEST_MAIN = join(folder, "dist/cli/main.js");
  return () => rmSync(folder, { recursive: true, force: true });
}
