// Builds a released Belay from this repository's history, for tests of upgrading from it.
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("../../..", import.meta.url));

/** The build is inside node_modules, so it runs with today's dependencies. */
export function buildReleased(commit: string): { main: string; remove(): void } {
  const cache = join(ROOT, "node_modules/.cache");
  mkdirSync(cache, { recursive: true });
  const folder = mkdtempSync(join(cache, "belay-released-"));
  const run = (command: string, ...args: string[]) => execFileSync(command, args, { cwd: folder, stdio: "pipe" });
  try {
    run("git", "-C", ROOT, "cat-file", "-e", `${commit}^{commit}`);
  } catch (cause) {
    throw new Error(`This clone lacks the released commit ${commit}. Run git fetch --unshallow.`, { cause });
  }
  run("git", "-C", ROOT, "archive", "--output", join(folder, "source.tar"), commit);
  run("tar", "--extract", "--file", "source.tar", "src", "package.json", "tsconfig.json");
  run(join(ROOT, "node_modules/.bin/tsc"), "-p", ".", "--noCheck");
  return { main: join(folder, "dist/cli/main.js"), remove: () => rmSync(folder, { recursive: true, force: true }) };
}
