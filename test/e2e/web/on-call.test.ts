import { expect, onTestFinished, test } from "vitest";
import { refOf } from "../../../src/base/object.ts";
import { createSourceReader } from "../../../src/controller/source-reader.ts";
import { memoryTree } from "../../../src/source/files/memory-tree.ts";
import { freshShop } from "../../controller/shop.ts";
import { listenOnLoopback, serveWithSignIn } from "../../server/auth/signed-in-shop.ts";
import { serveShop } from "../../server/test-server.ts";
import { startStagingAndProduction } from "../../server/two-instances.ts";
import { belayDocument, configMap, SHOP, secret } from "../../support/manifests.ts";
import { Scenario, scenario } from "../../support/scenario.ts";
import { dashboardDir, MARKUP, useBrowser, WEB } from "./visit.ts";

const { visit, openShop } = useBrowser();

const PHONE = { width: 390, height: 844 };
const APPROVAL = { stages: [{ weight: 50, approval: true }] };

async function signInAs(user: string, shop, hash = "") {
  const { url, issuer } = await serveWithSignIn(shop, { dashboardDir });
  const visited = await visit(`${url}/${hash}`, shop, undefined, issuer);
  const { page, button } = visited;
  await page.getByRole("link", { name: /^Sign in with localhost/ }).click();
  await page.getByLabel("User").fill(user);
  await button("Log in").click();
  await page.waitForURL(`${url}/**`);
  return { url, ...visited };
}

test("a person signs in through a standby, reads why a canary crashed, rolls back under their name, and signs out", async () => {
  const shop = await scenario({ stages: [50], web: { secrets: ["keys"] }, objects: [secret("keys", { a: "marker" })] });
  shop.cluster.writeLog = ({ ended }) => [`key marker ${MARKUP}`, ended ? "no column total" : "listening"];
  const { page, region, texts, button, said } = await signInAs("robin", shop, WEB);
  await texts(page.getByRole("heading", { level: 1 })).toBe("shop/web");
  for (const image of ["web:v2", "web:v3-crash"]) await shop.push(image).then(() => shop.settle());
  await page.reload();
  await region("Last log lines of the failed version").toContain(`key (hidden) ${MARKUP} no column total`);
  await region("Last log lines of the failed version").toMatch(/exit code 1 \d restarts?/);

  await page.getByRole("link", { name: "Pods" }).click();
  await region("Pods").toMatch(/web-\S+ Running web:v2/);
  await region("Pod log").toContain(`key (hidden) ${MARKUP} listening`);
  const involvedObject = { kind: "Deployment", name: "web", namespace: "shop" };
  const metadata = { name: "markup", namespace: "shop" };
  shop.cluster.api.create({
    apiVersion: "v1",
    kind: "Event",
    metadata,
    involvedObject,
    reason: MARKUP,
    message: MARKUP,
  });
  await region("Workload events").toContain(MARKUP);
  expect(await page.locator("main img, main b").count()).toBe(0);

  await page.getByRole("link", { name: "Release", exact: true }).click();
  await button("Roll back").click();
  await page.getByLabel("Reason").fill("Orders are lost");
  await button("Roll back to web:v1").click();
  await said("Outcome").toMatch(/Rolling back to web:v1/);
  await shop.settle();
  await region("Verdict").toMatch(
    /Rolled back: web:v2 Robin Ray \(robin@example.com\) rolled it back.*Orders are lost/,
  );
  await region("Stages").toMatch(/Promotion becomes stable Promoted Rollback .* Rolled back$/);
  expect(shop.branchImage()).toBe("web:v1");

  await button("Sign out").click();
  await texts(page.getByRole("heading")).toBe("Sign in");
  await page.reload();
  await texts(page.getByRole("heading")).toBe("Sign in");
});

test("a person without the rights gets neither logs nor commands, and one in no group is told so", async () => {
  const shop = await scenario(APPROVAL);
  await shop.push("web:v2");
  await shop.until(() => shop.status().release?.waitingFor?.gate === "approval");
  const sam = await signInAs("sam", shop, `${WEB}?tab=pods`);
  await sam.region("Pod log").toContain("You may not read logs");
  expect(await sam.button("Approve").isDisabled()).toBe(true);
  const kim = await signInAs("kim", shop);
  await kim.texts(kim.page.getByRole("alert")).toContain("None of your groups has access");
});

test("a page on another site, or on another port of the same host, causes no command", async () => {
  const shop = await scenario(APPROVAL);
  await shop.push("web:v2");
  await shop.untilPhase("waiting");
  const { url, page, region } = await signInAs("robin", shop);
  await region("All workloads").toContain("shop/web");
  const abort = `${url}/api/workloads/shop/Deployment/web/abort`;
  for (const host of ["localhost", "127.0.0.1"]) {
    const other = await page.context().newPage();
    await other.goto(await listenOnLoopback((_, response) => response.end("another site"), host));
    const [reply] = await Promise.all([
      other.waitForResponse(abort),
      other.evaluate((target) => {
        const form = Object.assign(document.createElement("form"), { method: "post", action: target });
        document.body.appendChild(form).submit();
      }, abort),
    ]);
    expect(reply.status()).toBe(host === "localhost" ? 401 : 403);
  }
  expect(shop.status().phase).toBe("waiting");
});

test("a drifted field is two clicks away, and the lists ask nothing of the API server", async () => {
  const role = {
    apiVersion: "rbac.authorization.k8s.io/v1",
    kind: "Role",
    metadata: { name: "<b>odd#name?", namespace: "shop" },
  };
  const { shop, page, region, texts } = await openShop({ objects: [configMap("notes", { mode: "git" }), role] }, "");
  const patch = { metadata: { annotations: { "belay/drift": "ignore" } }, data: { mode: MARKUP } };
  shop.cluster.api.patch(refOf(shop.live("ConfigMap", "notes")), patch, { fieldManager: "kubectl-edit" });
  await shop.settle();
  const requests = { ...shop.cluster.requests };
  await page.getByRole("link", { name: "Objects" }).click();
  await region("All objects").toMatch(/notes ConfigMap \S+\.yaml:1 Drifted Healthy .*<b>odd#name\? Role/);
  expect(shop.cluster.requests).toEqual(requests);
  await page.getByRole("link", { name: "notes" }).click();
  await region("Difference from git").toMatch(/data\.mode .*- mode: .*<b>Faster.*\+ mode: git/);
  await page.goBack();
  await page.getByRole("searchbox").fill("odd");
  await texts(page.locator("tbody a")).toBe("<b>odd#name?");
  await page.locator("tbody a").click();
  await region("Manifest").toContain("kind: Role");
  expect(await page.locator("main img, main b").count()).toBe(0);
});

test("Sync now applies a commit, whose warnings show, and a rejected commit shows in the header and on a workload's page", async () => {
  const { shop, page, said, texts, button } = await openShop({ settings: { interval: "1h" } }, "");
  const unused = belayDocument("RolloutPolicy", "unused", { targets: [{ name: "nothing" }] });
  const good = shop.remote.push({ "unused.yaml": JSON.stringify(unused) });
  await button("Sync now").click();
  await said("Sync outcome").toBe(`Synced ${good.slice(0, 7)}.`);
  await texts(page.getByRole("main")).toMatch(/The commit has warnings unused\.yaml:1: /);

  await page.getByRole("rowheader").getByRole("link").click();
  const bad = await shop.commit({ files: { "broken.yaml": "kind: [" } });
  await texts(page.getByRole("banner")).toContain("Commit rejected");
  await texts(page.getByRole("main")).toMatch(
    new RegExp(`Commit ${bad.slice(0, 7)} was rejected.*stays at ${good.slice(0, 7)}.*broken.yaml`),
  );
});

test("the change of an Include that is synced by hand waits for its button", async () => {
  const shop = freshShop({
    "prod/shop.yaml": JSON.stringify(SHOP),
    "prod/apps.yaml": JSON.stringify(belayDocument("Include", "apps", { path: "/apps", sync: "manual" })),
    "apps/notes.yaml": JSON.stringify(configMap("notes", { mode: "git" })),
  });
  shop.reader = createSourceReader({ path: "prod" });
  // Virtual time would run on while the code for Includes is first loaded.
  await shop.reader.read(memoryTree(shop.remote.files()));
  shop.launch({ lease: false, path: "prod" });
  await shop.settle();
  const { url } = await serveShop(shop, { dashboardDir });
  const { region, button } = await visit(`${url}/#/objects/_/ConfigMap/shop/notes`, shop);
  await region("Difference from git").toContain("This change waits for a sync of");
  await button("Sync all of apps").click();
  await region("Difference from git").toContain("None. Every field");
  expect(shop.live("ConfigMap", "notes").data).toEqual({ mode: "git" });
});

test("a workload's page says whether its policy can work", async () => {
  const shop = await scenario({ stages: [{ weight: 50, duration: "5m" }] });
  shop.checksPolicies = true;
  await shop.restartController();
  await shop.advance("3m");
  const { page, region, texts } = await visit(`${(await serveShop(shop, { dashboardDir })).url}/${WEB}`, shop);
  await region("Policy check").toMatch(/The policy can work.* Checked /);

  const analysis = { metrics: [{ name: "request-success-rate", max: 50 }] };
  const spec = { targets: [{ namespace: "shop" }], stages: [{ weight: 50, duration: "5m" }], analysis };
  await shop.commit({ put: [belayDocument("RolloutPolicy", "shop", spec)] });
  await shop.advance("1m");
  await texts(page.getByRole("main")).toMatch(/The policy cannot work .*request-success-rate/);
  await page.getByRole("link", { name: "Workloads" }).click();
  await texts(page.getByRole("main")).toContain("Policies cannot work shop/Deployment/web");
});

test("on a phone no button breaks, latency is in milliseconds, the measured share shows, and Promote and Retry work", async () => {
  const analysis = {
    interval: "5s",
    metrics: [
      { name: "request-latency", compare: {} },
      { name: "request-success-rate", min: 99, window: "20s" },
    ],
  };
  const options = { ...APPROVAL, policy: { analysis, onFailure: "quarantine" } };
  const { shop, page, region, said, button } = await openShop(options, WEB);
  shop.showStable = true;
  await page.setViewportSize(PHONE);
  shop.overrideBehaviour("web:v1", { latencyMs: 120 });
  await shop.push("web:v2", { latencyMs: 120 });
  await shop.until(() => shop.status().release?.waitingFor?.gate === "approval");
  await shop.advance("1m");
  await region("Checks").toMatch(/request-latency Pass Canary p\d+ [\d.]+ ms Stable p\d+ [\d.]+ ms/);
  await region("Traffic").toMatch(/50% canary [\d.]+% of requests measured/);
  await button("Approve").waitFor();
  const linesOfLabels = await page.locator(".commands > button").evaluateAll((buttons) =>
    buttons.map(({ lastChild }) => {
      const range = document.createRange();
      range.selectNode(lastChild);
      return range.getClientRects().length;
    }),
  );
  expect(linesOfLabels).toEqual([1, 1, 1, 1]);
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(PHONE.width);
  expect(await page.getByRole("banner").innerText()).toContain("default");

  await shop.command("abort");
  await shop.settle();
  await button("Retry").click();
  await said("Outcome").not.toContain("Sending");
  await shop.untilStage(0);
  await region("Verdict").toMatch(/(Releasing|Needs approval): web:v2/);
  await button("Promote").click();
  await button("Promote now").click();
  await said("Outcome").toContain("skip its remaining stages");
  await shop.settle();
  expect(shop.traffic()).toEqual({ "web:v2": 100 });
});

test("the clusters page shows each instance's version, and what waits for another instance", async () => {
  const shop = new Scenario({});
  onTestFinished(() => shop.close());
  await startStagingAndProduction(shop);
  const { page, region } = await visit(`${(await serveShop(shop, { dashboardDir })).url}/#/clusters`, shop);
  await region("All clusters").toMatch(
    /web web:v1 → web:v2 Needs approval 50% .* web:v1 → web:v2 Waiting staging has not promoted web:v2/,
  );
  await page.getByRole("button", { name: "Versions differ" }).click();
  await region("All clusters").toMatch(/cart cart:v5 cart:v4$/);
});
