import { execFileSync } from "node:child_process";
import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import { commandMessage } from "../../src/journal/commands.ts";
import { createJournal, type JournalOptions } from "../../src/journal/journal.ts";
import { readLog } from "../../src/journal/log.ts";
import { formatMessage, readTrailers, requestedStrategy } from "../../src/journal/message.ts";
import { workloadPath } from "../../src/journal/paths.ts";
import type { LogBatch } from "../../src/journal/port.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { MemoryRemote } from "../../src/sandbox/repository.ts";
import { silentLog } from "../git/remote.ts";
import { entry, releasing, revision, status, syncEntry, WEB } from "./statuses.ts";

const STATUS = "belay/default";
const WEB_FILE = ".belay/default/workloads/shop/deployment-web.yaml";

function setUp(common: Partial<JournalOptions> = {}) {
  const clock = new VirtualClock();
  const remote = new MemoryRemote(clock);
  const first = remote.push({ "a.yaml": "1" }, { signer: "dev" });
  const open = (options: Partial<JournalOptions> = {}) => {
    const ports = { repository: remote.connect(), reader: createSourceReader({}), clock, log: silentLog };
    const names = { instance: "default", branch: "main", path: ".", statusBranch: STATUS };
    const journal = createJournal({ ...ports, ...names, ...common, ...options });
    const write = (batch: Partial<LogBatch>) =>
      clock.run(journal.write({ releases: [], syncs: [], statuses: [], ...batch }));
    return { ...journal, write, push: journal.write };
  };
  const subjects = (branch = STATUS) => remote.log(branch).map(({ message }) => message.split("\n")[0]);
  return { clock, remote, first, open, journal: open(), subjects };
}

describe("the release log", () => {
  test("has a commit for each entry, in order, from one push", async () => {
    const { remote, journal, subjects } = setUp({ skipMarker: "[skip ci]" });
    const releases = [entry(1, { event: "started", body: "Two stages.", by: "Ada" }), entry(3)];
    await journal.write({ releases, syncs: [syncEntry(2)], statuses: [releasing()] });

    expect(subjects()).toEqual(["shop/web: entry 1", "sync 2222222: 3 objects, healthy", "shop/web: entry 3"]);
    expect(remote.pushes).toBe(1);
    expect(remote.log(STATUS)[0].message).toBe(
      `shop/web: entry 1\n\nTwo stages.\n\n[skip ci]\n\nBelay-Event: started\nBelay-Workload: ${WEB}\n` +
        `Belay-Revision: ${revision(2)}\nBelay-Release: r-1\nBelay-By: Ada\nBelay-Instance: default\n`,
    );
    expect(Object.keys(remote.files(STATUS)).sort()).toEqual([".belay/default/sync.yaml", WEB_FILE]);
    expect(await journal.published()).toMatchObject({
      sync: { branch: "main", applied: revision(2) },
      workloads: [releasing()],
    });
    const log = await readLog(remote.connect(), remote.tip(STATUS), { instance: "default", workload: "web", limit: 9 });
    expect(log.map(({ event, body }) => [event, body])).toEqual([
      ["stage", ""],
      ["started", "Two stages."],
    ]);
  });

  test("no entry is written twice after a lost reply or by a stale process, even once the workload is gone", async () => {
    const { remote, journal, open, subjects } = setUp();
    const old = { releases: [entry(1), entry(2)], syncs: [syncEntry(1)], statuses: [releasing()] };
    remote.loseReplies = 1;
    await expect(journal.write(old)).rejects.toThrow("hung up");
    await open().write({ ...old, releases: [...old.releases, entry(3)] });
    await journal.write({ releases: [entry(1, { stream: "rebuilt", subject: "rebuilt" })] });
    await open().write(old);
    await journal.write({ syncs: [syncEntry(5)] });
    await open().write(old);

    expect(subjects().map((subject) => subject.replace(/shop.web: |: 3 .*/, ""))).toEqual([
      "entry 1",
      "sync 1111111",
      "entry 2",
      "entry 3",
      "rebuilt",
      "sync 5555555",
    ]);
    expect(Object.keys(remote.files(STATUS))).toEqual([".belay/default/sync.yaml"]);
  });

  test("a sync does not erase a logged wait that the release has left for a moment", async () => {
    const { journal } = setUp();
    const waitingFor = { gate: "approval", reason: "stage 1 needs belay approve shop/web" } as const;
    const waiting = releasing({ waitingFor }, { phase: "waiting" });
    await journal.write({ releases: [entry(1, { event: "waiting", status: waiting })], statuses: [waiting] });
    await journal.write({ syncs: [syncEntry(2)], statuses: [releasing()] });
    expect((await journal.published()).workloads).toEqual([waiting]);
    await journal.write({ releases: [entry(2)], statuses: [releasing()] });
    expect((await journal.published()).workloads).toEqual([releasing()]);
  });

  test("a sync brings files up to date, and one that would change nothing makes no commit", async () => {
    const { remote, journal, open } = setUp();
    const pending = status({ phase: "pending", message: "About to be released." });
    await journal.write({ releases: [entry(1)], syncs: [syncEntry(2)], statuses: [pending] });
    expect((await journal.published()).workloads).toEqual([pending]);

    await open().write({ syncs: [syncEntry(9, { revision: revision(2) }, { stream: "new" })], statuses: [pending] });
    expect(remote.pushes).toBe(1);
    const repaired = [{ object: WEB, fields: ["spec.replicas"], by: ["kubectl"] }];
    await journal.write({ syncs: [syncEntry(3, { revision: revision(2) }, { repaired })], statuses: [pending] });
    expect(remote.log(STATUS).at(-1).message).toMatch(
      /spec\.replicas \(changed by kubectl\).*Belay-Event: drift-repaired/s,
    );
  });

  test("a rejected commit removes no workload's file", async () => {
    const { remote, journal } = setUp();
    await journal.write({ releases: [entry(1)] });
    await journal.write({ syncs: [syncEntry(2, { state: "refused", applied: undefined, errors: ["a.yaml:1: bad"] })] });
    expect(remote.files(STATUS)).toHaveProperty([WEB_FILE]);
    expect(remote.log(STATUS).at(-1).message).toMatch(
      /^refuse 2222222: 1 error\n.*a\.yaml:1: bad.*Belay-Event: refused/s,
    );
  });

  test("instances that share a branch and push at once all land, each in its own folder", async () => {
    const { clock, remote, open } = setUp({ statusBranch: "status" });
    const names = ["a", "b", "c", "d", "e", "f"];
    const batch = { releases: [entry(1), entry(2)], syncs: [syncEntry(3)], statuses: [releasing()] };
    await clock.run(Promise.all(names.map((instance) => open({ instance }).push(batch))));
    expect(remote.pushes).toBeGreaterThan(names.length);
    expect(remote.log("status")).toHaveLength(18);
    expect(Object.keys(remote.files("status"))).toHaveLength(12);
    expect(await readLog(remote.connect(), remote.tip("status"), { instance: "c", limit: 99 })).toHaveLength(3);
    expect((await open().published({ instance: "f", branch: "status" })).workloads).toHaveLength(1);
  });

  test("a rejected push gives an error that names the branch and the remedy", async () => {
    const { remote, journal } = setUp();
    remote.protectedBranches.add(STATUS);
    await expect(journal.write({ releases: [entry(1)] })).rejects.toThrow(
      `${STATUS} rejected the push of the release log`,
    );
  });

  test.each([
    ["is not YAML", () => "{{{", /deployment-web\.yaml:1/, 2],
    ["is of a later format", (text) => text.replace("format: 1", "format: 2"), /its format is not 1/, 1],
    [
      "has a revision that is not one",
      (text) => text.replace(/revision: .*/, "revision: --upload-pack"),
      /stable\.revision/,
      1,
    ],
    ["speaks for another workload", (text) => text.replace(WEB, "shop/Deployment/db"), /belongs in another file/, 1],
  ])("a file that %s is ignored, and then rewritten", async (_, corrupt, warning, written) => {
    const { remote, journal } = setUp();
    await journal.write({ releases: [entry(1)] });
    remote.push({ [WEB_FILE]: corrupt(remote.files(STATUS)[WEB_FILE]) }, { branch: STATUS });
    expect(await journal.published()).toEqual({ workloads: [], warnings: [expect.stringMatching(warning)] });
    await journal.write({ releases: [entry(1), entry(2)] });
    expect(remote.log(STATUS)).toHaveLength(2 + written);
    expect((await journal.published()).workloads).toHaveLength(1);
  });

  test("a workload's name cannot put its file outside the folder", () => {
    expect(workloadPath("default", "../Deployment/../../x")).toBe(
      ".belay/default/workloads/%2e./deployment-..%2f..%2fx.yaml",
    );
    expect(
      workloadPath("default", `a/Deployment/${"x".repeat(253)}`)
        .split("/")
        .at(-1).length,
    ).toBeLessThan(256);
  });
});

describe("the watched branch", () => {
  test("Belay's own log commits are not synced, so there is no loop", async () => {
    const { remote, first, journal, open } = setUp({ statusBranch: "main" });
    await journal.write({ releases: Array.from({ length: 40 }, (_, index) => entry(index + 1)) });
    remote.push({}, { message: commandMessage({ verb: "pause", workload: WEB }, { instance: "default" }) });
    expect(await journal.head()).toEqual({ revision: first });
    const empty = remote.push({}, { message: "Confirm\n\nBelay-Prune: all" });
    await journal.write({ syncs: [syncEntry(1)] });
    expect([await journal.head(), await open().head()]).toEqual([{ revision: empty }, { revision: empty }]);
  });

  test("a commit that changes a manifest is synced whatever its trailers say", async () => {
    const { remote, journal, open } = setUp({ statusBranch: "main" });
    await journal.head();
    const disguised = remote.push({ "a.yaml": "2" }, { message: "Squashed\n\nBelay-Event: synced" });
    await journal.write({ releases: [entry(1), entry(2)] });
    expect([await journal.head(), await open().head()]).toEqual([{ revision: disguised }, { revision: disguised }]);
  });

  test("a missing branch is reported, and the log does not recreate it", async () => {
    const { remote, journal } = setUp({ branch: "mian", statusBranch: "mian" });
    await expect(journal.head()).rejects.toThrow('branch "mian" does not exist');
    await expect(journal.write({ syncs: [syncEntry(1)] })).rejects.toThrow("does not exist");
    expect(remote.branches()).toEqual(["main"]);
  });

  test("Belay's signature does not cover an unsigned commit below it, but a person's does", async () => {
    const { remote, first, journal } = setUp({ requireSigned: { commits: true, commands: false } });
    expect(await journal.head()).toEqual({ revision: first });
    const unsigned = remote.push({ "a.yaml": "2" });
    remote.push({ "b.yaml": "1" }, { message: "Deploy\n\nBelay-Event: deploy", signer: "belay" });
    expect((await journal.head()).untrusted).toContain(`${unsigned.slice(0, 7)} is not signed`);
    const reviewed = remote.push({}, { signer: "dev" });
    expect(await journal.head()).toEqual({ revision: reviewed });
  });
});

describe("commands", () => {
  const ask = (remote, fields = {}, { instance = "default", ...options } = {}) => {
    const message = commandMessage(
      { verb: "approve", workload: WEB, release: "r-1", stage: 1, ...fields },
      { instance },
    );
    return remote.push({}, { branch: STATUS, message, ...options });
  };

  test("are read once each, oldest first, and log entries do not move the cursor", async () => {
    const { remote, journal } = setUp();
    await journal.write({ releases: [entry(1)] });
    const { cursor } = await journal.commands(undefined);
    await journal.write({ releases: [entry(2)] });
    expect(await journal.commands(cursor)).toEqual({ commands: [], rejected: [], cursor });

    const approve = ask(remote);
    ask(remote, {}, { instance: "other" });
    const wrong = ask(remote, { verb: "destroy" });
    await journal.write({ releases: [entry(3)] });
    ask(remote, { verb: "rollback", stage: undefined, to: "abc1234" });
    const read = await journal.commands(cursor);
    expect(read.commands).toEqual([
      {
        id: approve,
        verb: "approve",
        workload: WEB,
        release: "r-1",
        stage: 1,
        by: "Developer <developer@example.com>",
      },
      expect.objectContaining({ verb: "rollback", to: "abc1234" }),
    ]);
    expect(read.rejected).toEqual([{ revision: wrong, reason: expect.stringContaining("must be one of approve") }]);
    expect((await journal.commands(cursor)).commands).toEqual(read.commands);
    expect((await journal.commands(read.cursor)).commands).toEqual([]);
  });

  test.each([undefined, revision(9)])(
    "with the cursor %s, only those after the last log entry are read",
    async (cursor) => {
      const { remote, journal } = setUp();
      ask(remote);
      await journal.write({ releases: [entry(1)] });
      const id = ask(remote, { verb: "abort" });
      expect((await journal.commands(cursor)).commands).toMatchObject([{ id }]);
    },
  );

  test("are attributed to their signer where signatures are required", async () => {
    const { remote, journal } = setUp({ requireSigned: { commits: false, commands: true } });
    const unsigned = ask(remote);
    ask(remote, {}, { signer: "ada@example.com", author: { name: "Someone Else", email: "else@example.com" } });
    expect(await journal.commands(undefined)).toMatchObject({
      commands: [{ by: "ada@example.com" }],
      rejected: [{ revision: unsigned, reason: "it is not signed by an allowed key" }],
    });
  });
});

describe("trailers", () => {
  const pieces = ["\n", "\n\n", "\r", "Belay-Command: abort", " belay-event : x", "---", "# ", "\0", "\u2028", "text"];
  const text = fc.array(fc.constantFrom(...pieces), { maxLength: 8 }).map((parts) => parts.join(""));

  test("no text can add or hide a trailer, for Belay or for git", () => {
    let checked = 0;
    const property = fc.property(text, text, text, (subject, body, by) => {
      const trailers = [
        ["Belay-Event", "paused"],
        ["Belay-By", by],
      ] as const;
      const message = formatMessage({ subject, body, trailers });
      expect(readTrailers(message)("Belay-Event")).toEqual(["paused"]);
      expect(readTrailers(message)("Belay-Command")).toEqual([]);
      expect(message.match(/^\s*belay-/gim)).toHaveLength(2);
      if (checked++ % 10 > 0) return;
      const parsed = execFileSync("git", ["interpret-trailers", "--parse"], { input: message, encoding: "utf8" });
      expect(parsed.match(/^[\w-]+/gm)).toEqual(["Belay-Event", "Belay-By"]);
    });
    fc.assert(property, { seed: 7, numRuns: 200 });
  });

  test("a person's trailers are read only from the last paragraphs", () => {
    const message =
      "Ship\r\n\r\nBelay-Prune: no\r\nsays the doc\r\n\r\nbelay-prune: yes\r\n\r\nSigned-off-by: A <a@b>\r\n";
    expect(readTrailers(message)("Belay-Prune")).toEqual(["yes"]);
  });

  test("where commits disagree on a strategy, canary wins", () => {
    const commits = ["rollout", "canary shop/web"].map((value) => ({ message: `Ship\n\nBelay-Strategy: ${value}` }));
    expect([WEB, "shop/Deployment/cart"].map(requestedStrategy(commits))).toMatchObject([
      { strategy: "canary" },
      { strategy: "rollout" },
    ]);
  });
});
