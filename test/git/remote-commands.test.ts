import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { queryObjects } from "node:v8";
import { expect, test } from "vitest";
import { tempDir, testRemote } from "./remote.ts";

test("polling leaks no promises", async () => {
  const remote = testRemote();
  remote.push({ a: "1" });
  const repository = remote.open();
  const promisesAfter = async (polls: number) => {
    for (let poll = 0; poll < polls; poll++) await repository.fetch("main");
    // simple-git keeps a timer of 50 ms after each command.
    await delay(100);
    return queryObjects(Promise, { format: "count" });
  };
  const before = await promisesAfter(2);
  const polls = 30;
  expect((await promisesAfter(polls)) - before).toBeLessThan(polls);
});

test("output that comes well after git's exit is read", async () => {
  const bin = tempDir();
  const script = "#!/bin/sh\n(sleep 0.4; printf 'ref: refs/heads/late\\tHEAD\\n') &\n";
  writeFileSync(join(bin, "git"), script, { mode: 0o755 });
  const repository = testRemote().open({ env: { PATH: `${bin}:${process.env.PATH}` } });
  expect(await repository.defaultBranch()).toBe("late");
});
