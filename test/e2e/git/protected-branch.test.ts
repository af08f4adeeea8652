import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { createAnalyzer } from "../../../src/analysis/analyzer.ts";
import { systemClock as clock } from "../../../src/base/clock.ts";
import { createForge } from "../../../src/cli/flags/forge.ts";
import { createController } from "../../../src/controller/controller.ts";
import { createNotifier } from "../../../src/notify/notifier.ts";
import { Sandbox } from "../../../src/sandbox/sandbox.ts";
import { silentLog as log, testRemote } from "../../git/remote.ts";
import { mockServices } from "../../notify/mock-services.ts";
import { filesOf } from "../../support/branch.ts";
import { belay } from "../../support/cli.ts";
import { belayDocument, SHOP, service, workload } from "../../support/manifests.ts";

const PULL = "https://github.com/acme/shop/pull/1";

function github() {
  const pulls = [];
  const repo = { id: 1 };
  const seen = mockServices(({ call, body, query }) => {
    if (call.endsWith("/pulls/1")) return Object.assign(pulls[0], body);
    if (!call.endsWith("/pulls")) return {};
    if (!body) return pulls.filter(({ state }) => query.state === "all" || state === query.state);
    pulls.push({
      ...body,
      number: 1,
      state: "open",
      html_url: PULL,
      head: { ref: body.head, repo },
      base: { ref: body.base, repo },
    });
    return pulls[0];
  });
  const statusOf = (revision) =>
    seen.findLast(({ call, body }) => call.endsWith(revision) && body.context.endsWith("/web"))?.body;
  return {
    pulls,
    statusOf,
    alerts: () => seen.filter(({ call }) => call.includes("chat.example")).map(({ body }) => body),
  };
}

test("on a protected branch, a failed release ends in one pull request and a failed status, and is not released again", {
  timeout: 240_000,
}, async () => {
  const { pulls, statusOf, alerts } = github();
  const until = (probe) => expect.poll(probe, { timeout: 100_000, interval: 100 });
  const remote = testRemote();
  const policy = { targets: [{ name: "web" }], stages: [{ weight: 50, duration: "1h" }], restartLimit: 1, drain: "0" };
  const channel = belayDocument("AlertChannel", "ops", {
    type: "webhook",
    address: "https://chat.example/",
    global: "error",
  });
  const web = (image) => filesOf([workload(image, { replicas: 1 })]);
  remote.push({
    ...filesOf([SHOP, service("web"), belayDocument("RolloutPolicy", "web", policy), channel]),
    ...web("web:v1"),
  });
  remote.refuse("main");
  writeFileSync(join(remote.dir, "token"), "token");

  const life = new AbortController();
  const sandbox = new Sandbox(clock);
  sandbox.start(life.signal);
  const forge = await createForge(
    { forgeTokenFile: "token" },
    { url: "https://github.com/acme/shop", cwd: remote.dir, clock },
  );
  const ports = {
    cluster: sandbox.cluster,
    repository: remote.open(),
    createAnalyzer: () => createAnalyzer({ clock, providers: () => undefined }),
    notifier: (term) =>
      createNotifier({ ...term, instance: "default", forge, readSecret: async () => ({}), clock, log }),
  };
  const controller = createController({ ...ports, clock, log }, { lease: false, interval: "1h" });
  const running = controller.run(life.signal);
  onTestFinished(() => {
    life.abort();
    return running;
  });
  const images = () => sandbox.pods("shop").map(({ spec }) => spec.containers[0].image);
  await until(() => controller.leading()?.idle() && images()).toEqual(["web:v1"]);

  const bad = remote.push(web("web:v2-crash"));
  controller.pollNow();
  await until(() => statusOf(bad)).toMatchObject({
    state: "failure",
    description: expect.stringMatching(/^Rolled back: /),
  });
  await until(alerts).toMatchObject([
    { event: "rolled-back" },
    { event: "revert-blocked", links: { revert: expect.any(String) } },
  ]);
  await until(() => pulls).toHaveLength(1);
  await until(() => controller.leading().idle() && images()).toEqual(["web:v1"]);
  expect(pulls).toMatchObject([
    { state: "open", base: { ref: "main" }, body: expect.stringContaining("main is protected") },
  ]);
  expect(remote.git("rev-parse", "main")).toBe(bad);
  expect(remote.git("diff", "main^", pulls[0].head.ref)).toBe("");
  const shown = await belay(["status", "--repo", remote.url], { cwd: remote.dir });
  expect(shown).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/quarantined.*main refused the push.*The revert is waiting to be merged/s),
  });

  remote.push(web("web:v3"));
  controller.pollNow();
  await until(() => pulls.map(({ state }) => state)).toEqual(["closed"]);
});
