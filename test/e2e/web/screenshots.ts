// Retakes the pictures in docs/images. Given a folder, it also saves every page there in light, dark and phone width.
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Page } from "playwright-core";
import { refOf } from "../../../src/base/object.ts";
import { startStagingAndProduction } from "../../server/two-instances.ts";
import { belayDocument, configMap, SHOP, secret, service, workload } from "../../support/manifests.ts";
import { Scenario } from "../../support/scenario.ts";
import { withDashboard } from "./with-dashboard.ts";

const [folder] = process.argv.slice(2);
const IMAGES = fileURLToPath(new URL("../../../docs/images", import.meta.url));
const DESK = { width: 1280, height: 836 };
const LOOKS = [
  ["dark", "dark", DESK],
  ["phone", "light", { width: 390, height: 844 }],
  ["light", "light", DESK],
] as const;

const RELEASED = ["web:1.4.2", "checkout:2.8.0", "catalog:3.1.4", "cart:0.19.1", "search:5.2.0", "payments:1.12.3"];
const STARTUP = ["INFO  reading /etc/shop/config.yaml", "INFO  connected to postgres://db.shop:5432/orders"];
const CRASH = [
  'ERROR cannot prepare the statement "insert-order": column "total" of relation "orders" does not exist',
  "FATAL the database schema is older than this version needs",
];
const policy = belayDocument("RolloutPolicy", "storefront", {
  targets: RELEASED.map((image) => ({ namespace: "shop", name: image.split(":")[0] })),
  strategy: "canary",
  stages: [
    { weight: 10, duration: "2m" },
    { weight: 25, duration: "2m" },
    { weight: 50, duration: "3m", approval: true },
  ],
  analysis: {
    interval: "15s",
    metrics: [
      { name: "request-errors", compare: {} },
      { name: "request-latency", compare: {} },
      { name: "request-success-rate", min: 98, window: "1m" },
    ],
  },
});
const objects = [
  SHOP,
  policy,
  configMap("settings", { currency: "EUR", pageSize: "20" }),
  secret("database", { password: "not-a-real-password" }),
  workload("redis:7.4.1", { kind: "StatefulSet", replicas: 1 }),
  ...RELEASED.flatMap((image) => [workload(image, { replicas: 9 }), service(image.split(":")[0])]),
];

await withDashboard(objects, {}, async ({ shop, browser, url, lockedUrl, serveDashboard }) => {
  const page: Page = await browser.newPage({ viewport: DESK, deviceScaleFactor: 1.5, timezoneId: "UTC" });
  page.on("pageerror", console.error);
  const open = async (address: string, ready: string) => {
    await page.goto(address);
    await page.locator(ready).first().waitFor();
    await page.locator(".loading").first().waitFor({ state: "detached" });
  };
  const shoot = async (name: string) => {
    for (const [look, colorScheme, viewport] of LOOKS) {
      // The stream's heartbeat follows the virtual clock.
      await shop.advance("5s");
      await page.emulateMedia({ colorScheme });
      await page.setViewportSize(viewport);
      await page.evaluate("new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))");
      await page.screenshot({ path: join(folder, `${name}-${look}.png`), fullPage: true, scale: "css" });
    }
  };

  const usual = { errorRate: 0.006, latencyMs: 120 };
  for (const image of RELEASED) shop.overrideBehaviour(image, usual);
  shop.showStable = true;
  shop.cluster.writeLog = ({ ended }) => [...STARTUP, ...(ended ? CRASH : ["INFO  listening on :8080"])];
  await shop.advance("2m");
  await shop.push("payments:1.13.0-crash", usual, "Store each order's total");
  await shop.push("catalog:3.2.0", usual, "Cache product pages");
  await shop.push("checkout:2.9.0", usual, "Retry declined cards once");
  await shop.untilStage(1, "checkout");
  await shop.advance("1m");
  shop.overrideBehaviour("checkout:2.9.0", { errorRate: 0.05, latencyMs: 210 });
  await shop.push("web:1.5.0", { errorRate: 0.004, latencyMs: 90 }, "Render the basket on the server");
  await shop.untilPhase("waiting", "catalog");
  await shop.command("approve", "catalog");
  await shop.push("search:5.3.0", usual, "Rank by recent sales");
  await shop.until(() => shop.status("web").release?.waitingFor?.gate === "approval");
  await shop.advance("20s");

  await open(`${url}/#/workloads/shop/Deployment/web`, "canvas");
  await page.screenshot({ path: join(IMAGES, "release.png") });
  await open(`${url}/#/workloads/shop/Deployment/payments`, ".log-lines");
  await page.screenshot({ path: join(IMAGES, "crashed.png"), clip: { x: 0, y: 0, ...DESK, height: 640 } });
  if (!folder) return;
  await shoot("crashed");
  await open(`${url}/#/workloads/shop/Deployment/web`, "canvas");
  await shoot("release");
  await page.getByRole("button", { name: "Abort" }).click();
  await shoot("abort");
  await page.keyboard.press("Escape");
  await open(`${url}/#/workloads/shop/Deployment/search`, "text=Rank by recent sales");
  await page.locator("canvas").first().waitFor();
  await shoot("running");
  await open(`${url}/#/workloads/shop/Deployment/cart`, "text=No release yet");
  await shoot("at-rest");
  await open(`${url}/#/workloads/shop/Deployment/cart?tab=manifest`, ".manifest");
  await shoot("manifest");
  await open(`${url}/#/workloads/shop/Deployment/checkout`, "text=Rolled back: >> visible=true");
  await page.locator("canvas").first().waitFor();
  await shoot("rolled-back");
  await open(`${url}/#/`, "table");
  await shoot("overview");
  await open(`${url}/#/log`, ".entry-workload");
  await shoot("log");
  await open(`${url}/#/workloads/shop/Deployment/web?tab=pods`, ".log-lines");
  await shoot("pods");
  await open(`${url}/#/workloads/shop/Deployment/catalog`, "canvas");
  await page.getByRole("button", { name: "Roll back" }).click();
  await shoot("roll-back");
  await page.getByRole("button", { name: /^Roll back to/ }).click();
  await page.getByText("Rolling back to").waitFor();
  await shop.advance("3m");
  await open(`${url}/#/workloads/shop/Deployment/catalog`, "text=Rolled back: >> visible=true");
  await shoot("undone");

  const edit = (kind: string, name: string, patch: object) =>
    shop.cluster.api.patch(refOf(shop.live(kind, name)), patch, { fieldManager: "kubectl-edit" });
  edit("ConfigMap", "settings", { metadata: { annotations: { "belay/drift": "ignore" } }, data: { pageSize: "50" } });
  edit("Deployment", "cart", { spec: { replicas: 2 } });
  await shop.commit({ files: { "apps/broken.yaml": "kind: [" } });
  await shop.advance("10s");
  await open(`${url}/#/objects`, ".group");
  await shoot("objects");
  await open(`${url}/#/objects/_/ConfigMap/shop/settings`, ".manifest");
  await shoot("object");
  await open(lockedUrl, "form");
  await shoot("sign-in");

  const fleet = new Scenario({});
  await startStagingAndProduction(fleet);
  const served = await serveDashboard(fleet);
  await open(`${served.url}/#/clusters`, ".matrix");
  await shoot("clusters");
  fleet.close();
  await served.close();
});
