import { expect, test } from "vitest";
import { keyOf } from "../../src/base/object.ts";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import { createJournal, type JournalOptions } from "../../src/journal/journal.ts";
import type { RevertRequest } from "../../src/release/reconciler/port.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { MemoryRemote } from "../../src/sandbox/repository.ts";
import { toYaml } from "../../src/yaml/print.ts";
import { silentLog } from "../git/remote.ts";
import { workload } from "../support/manifests.ts";
import { WEB } from "./statuses.ts";

const KEY = keyOf(workload("web:v1"));
const SIDE = "belay-revert/default/shop-web-r-1";
const web = (image: string, replicas = 4) => ({ "web.yaml": `# The shop\n${toYaml(workload(image, { replicas }))}` });

function setUp(options: Partial<JournalOptions> = {}, mode: RevertRequest["mode"] = "revert") {
  const clock = new VirtualClock();
  const remote = new MemoryRemote(clock);
  const base = remote.push(web("web:v1"), { signer: "dev" });
  const revision = remote.push(web("web:v2"), { signer: "dev" });
  const imageIn = (source) => source.objects.get(KEY).object.spec.template.spec.containers[0].image;
  const request: RevertRequest = {
    release: "r-1",
    mode,
    subject: "shop/web: revert web:v2",
    body: "It failed.",
    workloads: [{ workload: WEB, key: KEY, revision, base }],
    versionIn: (source) => ({ "web:v1": "stable", "web:v2": "failed" })[imageIn(source)] ?? "other",
    expectedObjects: (tip) =>
      new Map([[KEY, workload("web:v1", { replicas: tip.objects.get(KEY).object.spec.replicas })]]),
  };
  const repository = remote.connect();
  const names = {
    instance: "default",
    branch: "main",
    path: ".",
    statusBranch: "belay/default",
    skipMarker: "[skip ci]",
  };
  const journal = createJournal({
    repository,
    reader: createSourceReader({}),
    clock,
    log: silentLog,
    ...names,
    ...options,
  });
  /** Someone else pushes between Belay's fetch and its next push. */
  const race = (files) => {
    const { push } = repository;
    repository.push = (...args) => {
      repository.push = push;
      remote.push(files);
      return push(...args);
    };
  };
  return { remote, request, race, revert: () => clock.run(journal.pushRevert(request)) };
}

test("if someone else pushes first, the edit is made again on the new tip", async () => {
  const { remote, race, revert, request } = setUp();
  race(web("web:v2", 9));
  expect(await revert()).toEqual({ result: "reverted", revision: remote.tip() });
  expect(remote.files()).toEqual(web("web:v1", 9));
  expect(remote.log().at(-1).message).toContain(
    `[skip ci]\n\nBelay-Event: revert\nBelay-Workload: ${WEB}\nBelay-Revision: ${request.workloads[0].revision}\n`,
  );
});

test("a newer version that is pushed first is not reverted", async () => {
  const { remote, race, revert } = setUp();
  race(web("web:v3"));
  expect(await revert()).toEqual({ result: "overtaken", reason: "a newer version has been pushed to main" });
  expect(remote.files()).toEqual(web("web:v3"));
});

test("a push whose reply was lost is not repeated, though the version has been committed again", async () => {
  const { remote, revert } = setUp();
  remote.loseReplies = 1;
  await expect(revert()).rejects.toThrow("hung up");
  const revision = remote.tip();
  remote.push(web("web:v2"));
  expect(await revert()).toEqual({ result: "reverted", revision });
  expect(remote.files()).toEqual(web("web:v2"));
});

test("a protected branch gets one side branch, whose checks will run", async () => {
  const proposals = [];
  const { remote, revert } = setUp({
    propose: async (proposal) => `https://forge.example/${proposals.push(proposal)}`,
  });
  remote.protectedBranches.add("main");
  const reason = "main refused the push (protected branch hook declined)";
  expect(await revert()).toEqual({ result: "proposed", branch: SIDE, reason, url: "https://forge.example/1" });
  const side = remote.tip(SIDE);
  expect(await revert()).toMatchObject({ result: "proposed", reason });

  expect([remote.files(), remote.files(SIDE), remote.tip(SIDE)]).toEqual([web("web:v2"), web("web:v1"), side]);
  expect(remote.log(SIDE).at(-1).message).not.toContain("[skip ci]");
  expect(proposals[0]).toMatchObject({ branch: SIDE, base: "main", body: expect.stringContaining("It failed.") });
});

test("a policy that asks for a pull request never pushes to the watched branch", async () => {
  const { remote, revert } = setUp({}, "pull-request");
  expect(await revert()).toMatchObject({ result: "proposed", reason: "the policy asks for a pull request" });
  expect(remote.log()).toHaveLength(2);
});

test("when every push is rejected, the revert is reported as impossible", async () => {
  const { remote, revert } = setUp();
  remote.protectedBranches.add("main").add(SIDE);
  expect(await revert()).toEqual({ result: "impossible", reason: expect.stringMatching(/main refused.*r-1 refused/) });
});

test("a base outside the branch's history is not used", async () => {
  const { remote, request, revert } = setUp();
  request.workloads[0].base = remote.push(
    { "web.yaml": `${web("web:v1")["web.yaml"]}# planted\n` },
    { branch: "other" },
  );
  await revert();
  expect(remote.files()).toEqual(web("web:v1"));
});

test("no revert is pushed on top of an unsigned commit where signatures are required", async () => {
  const { remote, revert } = setUp({ requireSigned: { commits: true, commands: true } });
  const unsigned = remote.push({ "other.txt": "1" });
  await expect(revert()).rejects.toThrow("the revert must wait");
  expect(remote.tip()).toBe(unsigned);
});
