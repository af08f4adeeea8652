import { Writable } from "node:stream";
import { expect, test } from "vitest";
import { runCli } from "../../src/cli/program.ts";
import { readLog, withRevertsAndDeploys } from "../../src/journal/log.ts";
import { workloadPath } from "../../src/journal/paths.ts";
import { encodeStatusFile } from "../../src/journal/status-files.ts";
import { testRemote } from "../git/remote.ts";
import { releasing, status, WEB } from "../journal/statuses.ts";
import { STATUS_BRANCH } from "../support/branch.ts";
import { scenario } from "../support/scenario.ts";

test("status --watch prints each change until it is interrupted, and then exits 0", async () => {
  const remote = testRemote();
  const publish = (now: object) => {
    const text = encodeStatusFile({ status: now, logged: [] }).toString();
    remote.push({ [workloadPath("default", WEB)]: text }, { branch: STATUS_BRANCH });
  };
  publish(releasing());
  const interrupt = new AbortController();
  const lines: string[] = [];
  const stdout = new Writable({
    write(chunk, _encoding, done) {
      if (lines.push(String(chunk)) === 1) publish(status({ message: "web:v2 is running." }));
      else interrupt.abort();
      done();
    },
  });
  const terminal = { stdout, stderr: stdout, cwd: remote.dir, env: process.env, signal: interrupt.signal };
  expect(await runCli(["status", "--watch", "--poll", "10ms", "--repo", remote.url], terminal)).toBe(0);
  expect(lines).toEqual([
    "shop/web: progressing: web:v2 is at stage 1 of 2.\n",
    "shop/web: stable: web:v2 is running.\n",
  ]);
});

test.each([STATUS_BRANCH, "main"])("the log on %s shows a revert once, before later releases", async (statusBranch) => {
  const shop = await scenario({ stages: [50], settings: { statusBranch } });
  for (const image of ["web:v2-crash", "web:v3"]) {
    await shop.push(image);
    await shop.settle();
  }
  const repository = shop.remote.connect();
  const events = async (workload: string, limit: number) => {
    const query = { instance: "default", workload, limit };
    const log = await readLog(repository, await repository.fetch(statusBranch), query);
    return (await withRevertsAndDeploys(log, repository, "main", query)).map(({ event }) => event);
  };
  const newest = ["promoted", "stage", "started"];
  expect((await events("web", 50)).slice(0, 3)).toEqual(newest);
  expect((await events("web", 50)).slice(3).sort()).toEqual(["revert", "rolled-back", "started"]);
  expect(await events("web", 3)).toEqual(newest);
  expect(await events("cart", 50)).toEqual([]);
});
