import { execFileSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { systemClock } from "../../src/base/clock.ts";
import { fileChanges, silentLog, tempDir, testRemote } from "./remote.ts";

function setUp() {
  const remote = testRemote();
  const workDir = tempDir();
  const time = { nowMs: Date.now() };
  const warn = vi.fn();
  const log = Object.assign(Object.create(silentLog), { warn });
  const repository = remote.open({ workDir, log, clock: { ...systemClock, now: () => time.nowMs } });
  const inClone = (...args: string[]) =>
    execFileSync("git", args, { cwd: join(workDir, readdirSync(workDir)[0]), encoding: "utf8", stdio: "pipe" }).trim();
  let entries = 0;
  const makeCommits = async (parent: string | undefined, count: number) => {
    let tip = parent;
    for (let made = 0; made < count; made++) {
      tip = await repository.commit({ parent: tip, files: fileChanges({ status: `${++entries}` }), message: "Log" });
    }
    return tip;
  };
  /** A minute later, pushes `count` commits to the branch `log`. */
  const write = async (count: number) => {
    time.nowMs += 60_000;
    const tip = await makeCommits(await repository.fetch("log"), count);
    expect(await repository.push(tip, "log")).toEqual({ outcome: "pushed" });
    return tip;
  };
  const objects = () => inClone("cat-file", "--batch-all-objects", "--batch-check").split("\n").length;
  return { remote, repository, time, warn, inClone, makeCommits, write, objects };
}

test("the clone stops growing, the remote keeps the whole log, and trimmed commits are fetched again on demand", async () => {
  const { remote, repository, warn, inClone, write, objects } = setUp();
  const first = await write(1);
  const tree = await repository.tree(first);
  await write(130);
  const settled = objects();
  await write(20);
  const tip = await write(20);

  expect(objects()).toBe(settled);
  expect(inClone("count-objects", "-v")).toMatch(/^count: 0\n.*\npacks: 1\n/s);
  expect(inClone("fsck", "--full")).toBe("");
  expect(remote.git("rev-list", "--count", "log")).toBe("171");
  expect(String((await tree.read(["status"]))[0])).toBe("1");
  expect(await repository.contains(tip, first)).toBe(true);
  expect(await repository.history(tip)).toHaveLength(171);
  expect(warn).not.toHaveBeenCalled();
});

test("a trim keeps an unpushed commit and removes an unused branch", async () => {
  const { remote, repository, time, warn, inClone, makeCommits, write } = setUp();
  remote.push({ old: "1" }, { branch: "old" });
  await repository.fetch("old");
  time.nowMs += 2 * 3_600_000;
  remote.push({ a: "1" });
  const waiting = await makeCommits(await repository.fetch("main"), 2);
  await write(20);

  expect(inClone("rev-list", "--all", "--count")).toBe("23");
  expect(await repository.push(waiting, "main")).toEqual({ outcome: "pushed" });
  const old = await repository.tree(await repository.fetch("old"));
  expect([...old.files.keys()]).toEqual(["old"]);
  expect(warn).not.toHaveBeenCalled();
});
