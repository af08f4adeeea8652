// The commands of someone on call, against a real repository whose status a test writes as the controller would.
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { systemClock } from "../../src/base/clock.ts";
import { matchesWorkload } from "../../src/base/workload-id.ts";
import { plainLine, workloadDetails } from "../../src/cli/output/status-lines.ts";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import { createJournal } from "../../src/journal/journal.ts";
import type { LogBatch } from "../../src/journal/port.ts";
import { silentLog, tempDir, testRemote } from "../git/remote.ts";
import { entry, quarantined, releasing, revision, status, syncEntry, WEB } from "../journal/statuses.ts";
import { belay } from "../support/cli.ts";

const ADA = "Ada <ada@example.com>";

function setting() {
  const remote = testRemote();
  const head = remote.push({ "web.yaml": "1" });
  const cwd = join(remote.dir, "clone");
  execFileSync("git", [
    "clone",
    "--quiet",
    "--template=",
    "-c",
    "user.name=Ada",
    "-c",
    "user.email=ada@example.com",
    remote.url,
    cwd,
  ]);
  const ports = { repository: remote.open(), reader: createSourceReader({}), clock: systemClock, log: silentLog };
  const journalOf = (instance: string) =>
    createJournal({ ...ports, instance, branch: "main", path: ".", statusBranch: `belay/${instance}` });
  const write = (batch: Partial<LogBatch>, instance = "default") =>
    journalOf(instance).write({ releases: [], syncs: [], statuses: [], ...batch });
  /** Resolves to the commands once there is one. */
  const received = async () => {
    await expect.poll(() => remote.git("log", "-1", "belay/default"), { timeout: 30_000 }).toContain("Belay-Command");
    return journalOf("default").commands(undefined);
  };
  return {
    head,
    cwd,
    write,
    received,
    run: (...args: string[]) => belay(args, { cwd, env: { BELAY_NAMESPACE: "belay-system" } }),
  };
}

describe("a command prints its answer", () => {
  const earlier = [0, 9].map((n) => ({ revision: revision(n), images: [`registry.example/web:v0.${n}`] }));
  const last = { ...quarantined().last, result: "promoted" };
  const WAIT = ["--wait", "1m", "--poll", "20ms"];

  test("rollback names where it goes, takes a tag, and carries its reason", async () => {
    const { write, run, received } = setting();
    await write({ syncs: [syncEntry(1)], statuses: [status({ earlier, last })] });
    expect(await run("rollback", "web", "--to", "v7")).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("one of web:v0.0 (0000000), web:v0.9 (9999999)."),
    });
    const running = run("rollback", "deploy/web", "-n", "shop", "--to", "v0.9", "-m", "It leaks.", ...WAIT);
    expect((await received()).commands).toMatchObject([{ workload: WEB, to: "v0.9", reason: "It leaks.", by: ADA }]);
    const other = entry(1, { event: "ignored", by: "Bob <bob@example.com>", body: "rollback by Bob did nothing." });
    await write({ releases: [other, entry(2, { event: "rolled-back", by: ADA, body: "Stable is web:v0.9." })] });
    expect(await running).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(
        /^shop\/web: rollback web:v1 to v0.9\nPushed .*\nGoing back to web:v0.9 \(9999999\).\nshop\/web: entry 2\n {2}Stable is web:v0.9.\n$/,
      ),
    });
  });

  test("with --wait, one that did nothing exits with 1, and one with no answer says so", async () => {
    const { write, run, received } = setting();
    await write({ releases: [entry(1)] });
    const running = run("pause", "web", ...WAIT, "-o", "json");
    await received();
    await write({
      releases: [entry(2, { event: "ignored", by: ADA, body: `pause by ${ADA} did nothing: it is over.` })],
    });
    const { code, stdout } = await running;
    expect([code, JSON.parse(stdout)]).toMatchObject([1, { verb: "pause", answer: { event: "ignored" } }]);
    expect(await run("pause", "web", "--wait", "1ms")).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("has not answered yet"),
    });
  });

  test("without --wait, the answer changes neither stdout nor the exit code", async () => {
    const { write, received, cwd } = setting();
    await write({ releases: [entry(1)] });
    const running = belay(["abort", "web", "--poll", "20ms"], { cwd, isTTY: true });
    await received();
    const body = `abort by ${ADA} did nothing: it is over.`;
    await write({ releases: [entry(2, { event: "ignored", by: ADA, body })] });
    expect(await running).toEqual({
      code: 0,
      stdout: expect.stringMatching(
        /^shop\/web: abort web:v2\nPushed \w{7} to belay\/default\. belay log shows the answer\.\n$/,
      ),
      stderr: expect.stringMatching(/^Going back to web:v1.*\nshop\/web: entry 2\n {2}abort by .* it is over\.\n$/),
    });
  });

  test("a script goes on when no controller answers", async () => {
    const { write, run } = setting();
    await write({ releases: [entry(1)] });
    const { code, stdout, stderr } = await run("pause", "web", "-o", "json");
    expect([code, stderr, Object.keys(JSON.parse(stdout))]).toEqual([0, "", ["commit", "verb", "workload", "release"]]);
  });

  test("--to takes a name as git's first, and an image in full", async () => {
    const { write, run, cwd, head } = setting();
    await write({ syncs: [syncEntry(1)], statuses: [status({ earlier, last })] });
    execFileSync("git", ["tag", "v0.9", head], { cwd });
    const target = async (to: string) =>
      JSON.parse((await run("rollback", "web", "--to", to, "--wait", "0", "-o", "json")).stdout).to;
    expect([await target("v0.9"), await target("web:v0.9")]).toEqual([head, "web:v0.9"]);
  });

  test("sync approves the branch's head", async () => {
    const { write, run, received, head } = setting();
    await write({ syncs: [syncEntry(1)] });
    const running = run("sync", "shop", "--poll", "20ms");
    const [{ id, ...command }] = (await received()).syncs;
    expect(command).toEqual({ unit: "shop", revision: head, by: ADA });
    await write({
      syncs: [syncEntry(2, {}, { answer: { command: id, by: ADA, done: true, message: "Approved shop." } })],
    });
    expect(await running).toMatchObject({
      code: 0,
      stdout: expect.stringContaining(`3 objects, healthy\n  ${ADA} asked for it. Approved shop.\n`),
    });
  });
});

describe("status", () => {
  const otherWorkloads = [
    { workload: "data/StatefulSet/db", images: ["postgres:17"] },
    { workload: "shop/Deployment/cart", images: ["cart:v3"] },
  ];
  const unhealthy = [{ object: "shop/Deployment/cart", reason: "it crashes" }];

  test("shows workloads with no policy, and narrows to a name or a namespace", async () => {
    const { write, run } = setting();
    await write({ syncs: [syncEntry(1, { unhealthy }, { otherWorkloads })], statuses: [quarantined()] });
    expect(await run("status", "-n", "data")).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(
        /unhealthy \(\S+\)\n\nWORKLOAD .*\ndata\/StatefulSet\/db +synced +postgres:17 +- +no policy\n$/,
      ),
    });
    expect((await run("status", "cart")).stdout).toMatch(
      /it crashes\n\n.*\nshop\/Deployment\/cart +unhealthy +- +cart:v3 +no policy\n$/,
    );
    expect(await run("status", "deployment/web", "-o", "name")).toMatchObject({ code: 1, stdout: `${WEB}\n` });
    expect(await run("status", "web", "-n", "data")).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('named "web" in data'),
    });
  });

  test("--all shows each workload in every instance, and what waits for which", async () => {
    const { write, run } = setting();
    const waiting = releasing(
      { stage: undefined, weight: 0 },
      { phase: "waiting", message: "Waiting: staging has not promoted web:v2." },
    );
    await write(
      { syncs: [syncEntry(1, {}, { otherWorkloads: otherWorkloads.slice(0, 1) })], statuses: [waiting] },
      "production",
    );
    await write({ syncs: [syncEntry(1)], statuses: [releasing()] }, "staging");
    expect(
      (await run("status", "--all")).stdout,
    ).toBe(`production: main at 1111111 is synced: 3 objects, healthy (2030-01-07T09:00:01Z)
staging: main at 1111111 is synced: 3 objects, healthy (2030-01-07T09:00:01Z)

WORKLOAD             INSTANCE    PHASE        STABLE       NEW     STAGE
data/StatefulSet/db  production  synced       postgres:17  -       no policy
shop/Deployment/web  production  waiting      web:v1       web:v2  0%
  Waiting: staging has not promoted web:v2.
shop/Deployment/web  staging     progressing  web:v1       web:v2  1/2 at 10%
  web:v2 is at stage 1 of 2.
`);
  });
});

test("a line for a new release has neither an earlier revert nor its phase twice", () => {
  const revert = { result: "reverted", revision: revision(3) };
  const waiting = releasing({}, { phase: "waiting", message: "Waiting: for approval.", revert });
  expect(plainLine(waiting)).toBe("shop/web: waiting: for approval.");
  expect(workloadDetails(status({ phase: "pending", revert }))).toEqual(["web:v1 is running."]);
  expect(workloadDetails(status({ last: { ...quarantined().last, result: "promoted" }, revert }))).toEqual([]);
});

test("a workload can be named as kubectl names it", () => {
  const names = ["web", "shop/web", "deployment/web", "Deployments.apps/web", "deploy/web", "shop/deploy/web", WEB];
  const others = ["sts/web", "test/web", "test/deploy/web", "shop", "a/shop/Deployment/web"];
  expect([...names, ...others].filter((name) => matchesWorkload(WEB, name))).toEqual(names);
});

test("bash completes the workloads of the instance on the command line", async () => {
  const script = join(tempDir(), "completion.bash");
  writeFileSync(script, (await belay(["completion", "bash"])).stdout);
  const fake = `belay() { [ "$*" = "status --output name --name staging" ] && echo ${WEB}; }`;
  const press = `COMP_WORDS=(belay approve --name staging ""); COMP_CWORD=4; _belay; echo "\${COMPREPLY[@]}"`;
  expect(String(execFileSync("bash", ["-c", `source "$0"; ${fake}; ${press}`, script]))).toBe(
    "web shop/web deployment/web\n",
  );
});

test("diff is plan", async () => {
  const [diff, plan] = await Promise.all(["diff", "plan"].map((name) => belay([name, "--help"])));
  expect(diff.stdout.split("Options:")[1]).toBe(plan.stdout.split("Options:")[1]);
});
