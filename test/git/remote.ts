import { execFileSync } from "node:child_process";
import { appendFileSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pino } from "pino";
import { onTestFinished } from "vitest";
import { systemClock } from "../../src/base/clock.ts";
import { openRepository, type RepositoryOptions } from "../../src/git/repository.ts";

export const silentLog = pino({ enabled: false });

/** A folder that is deleted when the test ends. */
export function tempDir() {
  const dir = mkdtempSync(join(tmpdir(), "belay-test-"));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

export const fileChanges = (texts: Record<string, string | null>) =>
  new Map(Object.entries(texts).map(([path, text]) => [path, text === null ? null : Buffer.from(text)]));

/** A real bare repository whose default branch is main. */
export function testRemote(dir = tempDir()) {
  const url = join(dir, "remote.git");
  execFileSync("git", ["init", "--quiet", "--bare", "--template=", "--initial-branch=main", url]);
  const run = (args: string[], input?: string) =>
    execFileSync("git", args, { cwd: url, input, encoding: "utf8", stdio: "pipe" }).trim();
  const data = (text: string) => `data ${Buffer.byteLength(text)}\n${text}\n`;
  let clones = 0;

  const hook = (name: string, script: string) => {
    mkdirSync(join(url, "hooks"), { recursive: true });
    const file = join(url, "hooks", name);
    if (!existsSync(file)) writeFileSync(file, "#!/bin/sh\n", { mode: 0o755 });
    appendFileSync(file, `${script}\n`);
  };

  return {
    dir,
    url,
    git: (...args: string[]) => run(args),
    hook,
    /** Pushes `count` commits as a developer, the first of which changes the files. */
    push(texts: Record<string, string | null>, { branch = "main", message = "Change", count = 1, from = "" } = {}) {
      const ref = `refs/heads/${branch}`;
      const parent = from || (existsSync(join(url, ref)) ? `${ref}^0` : "");
      const head = `commit ${ref}\ncommitter Dev <dev@example.com> now\n${data(message)}`;
      const changes = Object.entries(texts).map(([path, text]) =>
        text === null ? `D ${path}\n` : `M 644 inline ${path}\n${data(text)}`,
      );
      const stream = `${head}${parent && `from ${parent}\n`}${changes.join("")}\n${`${head}\n`.repeat(count - 1)}`;
      run(["fast-import", "--quiet", "--force", "--date-format=now"], stream);
      return run(["rev-parse", ref]);
    },
    /** Protects a branch against every push. */
    refuse: (branch: string) =>
      hook("update", `if [ "$1" = refs/heads/${branch} ]; then echo "${branch} is protected" >&2; exit 1; fi`),
    open: (options: Partial<RepositoryOptions> = {}) =>
      openRepository({ url, workDir: join(dir, `work-${++clones}`), clock: systemClock, log: silentLog, ...options }),
  };
}
