import { execFile } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, it } from "vitest";
import { scratchDirectory } from "../harness/processes.ts";

const ROOT = fileURLToPath(new URL("../../..", import.meta.url));
const scratch = scratchDirectory();
const source = join(scratch.path, "source");

/** A user's shell has none of what `npm run` adds, such as the checkout's own programs. */
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_config_(.*prefix|loglevel)$|^NODE_(ENV|PATH)$/.test(name)),
  ),
  PATH: process.env.PATH.split(":")
    .filter((folder) => !folder.includes("node_modules"))
    .join(":"),
  npm_config_prefer_offline: "true",
  npm_config_audit: "false",
};
const run = async (cwd: string, command: string, ...args: string[]) =>
  (await promisify(execFile)(command, args, { cwd, env })).stdout;

/** The work tree as a repository of its own, so that what is not committed yet is tested too. */
beforeAll(async () => {
  const listed = await run(ROOT, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard");
  for (const file of listed.split("\0").filter((each) => each && existsSync(join(ROOT, each)))) {
    cpSync(join(ROOT, file), join(source, file));
  }
  await run(source, "git", "init", "--quiet");
  await run(source, "git", "add", ".");
  await run(source, "git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "commit", "-qm", "Copy");
});
afterAll(() => scratch.remove());

async function packed(): Promise<string> {
  symlinkSync(join(ROOT, "node_modules"), join(source, "node_modules"));
  await run(source, "npm", "pack");
  const archive = readdirSync(source).find((name) => name.endsWith(".tgz"));
  return join(source, archive);
}

const gitUrl = async () => `git+file://${source}`;

describe.concurrent("belay works outside the checkout", () => {
  it.for([
    ["globally from its archive", true, packed],
    ["globally from its git URL", true, gitUrl],
    ["in a project from its git URL", false, gitUrl],
  ] as const)("installed %s", { timeout: 600_000 }, async ([name, global, locate], { expect }) => {
    const home = join(scratch.path, name);
    mkdirSync(home);
    writeFileSync(join(home, "package.json"), "{}");
    const install = ["install", ...(global ? ["--global", "--prefix", home] : []), await locate()];
    const { stderr } = await promisify(execFile)("npm", install, { cwd: home, env });
    expect(stderr).not.toMatch(/npm warn (tar|EBADENGINE)|npm error/i);
    const belay = (...args: string[]) =>
      run(home, join(home, global ? "bin/belay" : "node_modules/.bin/belay"), ...args);
    const installed = join(home, global ? "lib" : "", "node_modules/belay");
    expect(existsSync(join(installed, "src"))).toBe(false);
    expect(await belay("render", join(installed, "samples/repo"))).toContain("kind: Deployment");
    expect(await belay("demo", "--once")).toMatch(/promote.*roll back/s);
  });
});
