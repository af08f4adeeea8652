import { describe, expect, test } from "vitest";
import { keyOf } from "../../src/base/object.ts";
import { DeliveryError } from "../../src/notify/delivery-error.ts";
import { linksOf } from "../../src/notify/links.ts";
import { createNotifier } from "../../src/notify/notifier.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { silentLog } from "../git/remote.ts";
import { entry, quarantined, releasing, revision, status, syncEntry, WEB } from "../journal/statuses.ts";
import { workload } from "../support/manifests.ts";

const SIDE = "belay-revert/default/shop-web-r-1";
const PROPOSED = quarantined({ revert: { result: "proposed", branch: SIDE, reason: "protected" } });

function setting({ statuses = [], pulls = [], clock = new VirtualClock(), type = "webhook" } = {}) {
  const forge = { down: false, statuses: [], pulls };
  const reach =
    (call) =>
    async (...args) =>
      forge.down ? Promise.reject(new DeliveryError("down")) : call(...args);
  const api = {
    setStatus: reach((one) => void forge.statuses.push(`${one.revision[0]} ${one.state}: ${one.description}`)),
    openPullRequests: reach(() => pulls.filter(({ closed }) => !closed)),
    findPullRequest: reach((branch) => pulls.find((pull) => pull.branch === branch)),
    createPullRequest: reach((proposal) => pulls[pulls.push({ ...proposal, url: "https://forge.example/1" }) - 1]),
    closePullRequest: reach((pull) => void Object.assign(pull, { closed: true })),
  };
  const chat = { answers: [], sent: [], warnings: [] };
  const channel = (name, more) => [
    name,
    { name, spec: { type, address: `https://${name}.example/password`, ...more } },
  ];
  const object = workload("web:v1");
  const source = {
    channels: new Map([channel("team"), channel("ops", { global: "error" }), channel("unused")]),
    policies: new Map([[keyOf(object), { alerts: [{ channel: "team", severity: "warn" }] }]]),
    objects: new Map([[keyOf(object), { object }]]),
  };
  const stop = new AbortController();
  const notifier = createNotifier({
    instance: "default",
    branch: "main",
    forge: { api, links: linksOf("https://github.com/acme/shop") },
    source: () => (chat.unread ? undefined : source),
    readSecret: async () => ({}),
    clock,
    log: { ...silentLog, warn: (text) => chat.warnings.push(text) },
    transport: async ({ url, body }) => {
      const reply = (url.host === "team.example" && chat.answers.shift()) || { status: 200 };
      if (reply.status === 200) chat.sent.push({ to: url.host.split(".")[0], ...JSON.parse(body) });
      return { body: "", headers: {}, ...reply };
    },
  });
  notifier.start(statuses, stop.signal);
  const show = (next) => {
    notifier.status(WEB, next);
    return clock.advance(5000);
  };
  return { clock, forge, chat, notifier, stop, show, sent: () => chat.sent.map(({ to, event }) => `${to} ${event}`) };
}

describe("commit statuses", () => {
  test("change with each stage but not each check, and none stays pending", async () => {
    const { forge, show } = setting();
    await show(releasing());
    await show(releasing({ failedChecks: 1, weight: 11 }));
    await show(releasing({ stage: 1, waitingFor: { gate: "approval", reason: "" } }, { phase: "waiting" }));
    await show(releasing({ revision: revision(3) }));
    await show(quarantined({}, revision(3)));
    expect(forge.statuses).toEqual([
      "2 pending: Progressing: stage 1 of 2, at 10%",
      "2 pending: Waiting for approval: stage 2 of 2, at 50%",
      "2 cancelled: Superseded by a newer commit",
      "3 pending: Progressing: stage 1 of 2, at 10%",
      "3 failure: Rolled back: request-success-rate was 70, below 99.",
    ]);
  });

  test("after a forge outage, only the latest state of each is posted", async () => {
    const { clock, forge, notifier, show } = setting();
    forge.down = true;
    await show(releasing());
    await show(quarantined());
    notifier.sync(syncEntry(4, { state: "refused", errors: ["a.yaml:1: bad"] }));
    await clock.advance(3_600_000);
    forge.down = false;
    await clock.advance(600_000);
    expect(forge.statuses.sort()).toEqual([
      expect.stringMatching(/^2 failure/),
      "4 failure: Commit rejected: a.yaml:1: bad",
    ]);
  });

  test.each([
    [60_000, 1],
    [86_400_000, 0],
  ])("a process that starts %i ms after a release ended posts its outcome %i times", async (laterMs, times) => {
    const clock = new VirtualClock();
    await clock.advance(laterMs);
    const { forge } = setting({ clock, statuses: [quarantined()] });
    await clock.advance(5000);
    expect(forge.statuses).toHaveLength(times);
  });
});

describe("a revert's pull request", () => {
  test("is opened once after a forge outage, and closed when a newer version is pushed", async () => {
    const { clock, forge, notifier, show } = setting();
    forge.down = true;
    const body = "@all\n```\n/merge";
    expect(await clock.run(notifier.propose({ branch: SIDE, base: "main", title: "Revert", body }))).toBeUndefined();
    await show(PROPOSED);
    forge.down = false;
    await clock.advance(600_000);
    expect(forge.pulls).toEqual([
      expect.objectContaining({ body: expect.stringContaining("```\n@\u200ball\n'''\n /merge\n```") }),
    ]);
    expect(forge.pulls[0].closed).toBeUndefined();
    await show(releasing({ revision: revision(3) }, { revert: PROPOSED.revert }));
    expect(forge.pulls).toMatchObject([{ closed: true }]);
  });

  test("is reconciled by a new process, which ignores other pull requests and does not reopen a closed one", async () => {
    const pulls = [
      { branch: "belay-revert/default/old" },
      { branch: "belay-revert/staging/old" },
      { branch: "feature" },
    ];
    await setting({ pulls, statuses: [PROPOSED] }).clock.advance(5000);
    expect(pulls.map(({ branch, closed }) => (closed ? "closed" : branch))).toEqual([
      "closed",
      "belay-revert/staging/old",
      "feature",
      SIDE,
    ]);
    pulls[3].closed = true;
    await setting({ pulls, statuses: [PROPOSED] }).clock.advance(5000);
    expect(pulls).toHaveLength(4);
  });
});

describe("alerts", () => {
  test("go to the channels whose minimum severity they meet", async () => {
    const { clock, notifier, sent } = setting();
    for (const [index, event] of ["started", "waiting", "suspended"].entries()) notifier.entry(entry(index, { event }));
    notifier.entry(entry(5, { event: "failed", quiet: true }));
    notifier.entry(entry(6, { event: "paused", status: status({ workload: "shop/Deployment/cart" }) }));
    notifier.sync(syncEntry(7));
    notifier.sync(syncEntry(8, { state: "refused" }));
    await clock.run(notifier.flush());
    expect(sent().sort()).toEqual(["ops refused", "ops suspended", "team suspended", "team waiting"]);
  });

  test("are retried in order, after the wait that the service asks for, and delay no other channel", async () => {
    const { clock, chat, notifier, sent } = setting();
    chat.answers = [{ status: 503 }, { status: 429, headers: { "retry-after": "90" } }, undefined, { status: 404 }];
    for (const [index, event] of ["suspended", "paused", "waiting"].entries()) notifier.entry(entry(index, { event }));
    await clock.advance(90_000);
    expect(sent()).toEqual(["ops suspended"]);
    await clock.advance(10_000);
    expect(sent()).toEqual(["ops suspended", "team suspended", "team waiting"]);
    expect(chat.warnings.join("\n")).toMatch(/team.example answered 503. Trying again.\n.*answered 404. Giving up.$/);
    expect(chat.warnings.join()).not.toContain("password");
  });

  test.each([
    [
      "rocket-chat",
      400,
      '{"success":false,"error":"Not enough permission"}',
      "400 (Not enough permission). Giving up.",
    ],
    ["slack", 410, "channel_is_archived", "410 (channel_is_archived). Giving up."],
    ["slack", 200, '{"ok":false,"error":"channel_not_found"}', "channel_not_found. Giving up."],
    ["slack", 200, '{"ok":false,"error":"team_added_to_org"}', "team_added_to_org. Trying again."],
    ["discord", 404, '{"message": "Unknown Webhook", "code": 10015}', "404 (Unknown Webhook). Giving up."],
    ["google-chat", 400, '{"error":{"message":"Invalid key password"}}', "400 (Invalid key ***). Giving up."],
    ["webhook", 400, '{"error":"anything"}', "400. Giving up."],
  ])("that %s answers with %i and %s are logged with the reason", async (type, status, body, logged) => {
    const { clock, chat, notifier } = setting({ type });
    chat.answers = [{ status, body }];
    notifier.entry(entry(1, { event: "paused" }));
    await clock.run(notifier.flush());
    expect(chat.warnings).toEqual([expect.stringContaining(`team.example answered ${logged}`)]);
  });

  test("a rollback's alert waits only briefly for git, and a second alert links to the revert", async () => {
    const { clock, chat, notifier, show } = setting();
    notifier.entry(entry(1, { event: "rolled-back", status: quarantined() }));
    await clock.advance(60_000);
    await show(quarantined({ revert: { result: "reverted", revision: revision(3) } }));
    const told = chat.sent.filter(({ to }) => to === "ops").map(({ event, links }) => [event, links.revert]);
    expect(told).toEqual([
      ["rolled-back", undefined],
      ["revert", `https://github.com/acme/shop/commit/${revision(3)}`],
    ]);
  });

  test("are buffered until a commit declares the channels, as after a restart with git down", async () => {
    const { clock, chat, notifier, sent } = setting();
    chat.unread = true;
    notifier.entry(entry(1, { event: "paused" }));
    await clock.advance(60_000);
    chat.unread = false;
    await clock.advance(10_000);
    expect([sent(), clock.pending]).toEqual([["team paused"], 0]);
  });

  test("stopping leaves no timer", async () => {
    const { clock, chat, forge, notifier, stop, show } = setting();
    forge.down = true;
    chat.answers = Array(9).fill({ status: 500 });
    notifier.entry(entry(1, { event: "paused" }));
    notifier.entry(entry(2, { event: "rolled-back", status: quarantined() }));
    await show(quarantined());
    expect(clock.pending).toBeGreaterThan(0);
    stop.abort();
    await clock.advance(0);
    expect(clock.pending).toBe(0);
  });
});
