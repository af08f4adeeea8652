// Retakes docs/images/release.png. Given a folder, it also saves every page there in light, dark and phone width.
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Page } from "playwright-core";
import { belayDocument, SHOP, service, workload } from "../../support/manifests.ts";
import { withDashboard } from "./with-dashboard.ts";

const [folder] = process.argv.slice(2);
const README_IMAGE = fileURLToPath(new URL("../../../docs/images/release.png", import.meta.url));
const DESK = { width: 1280, height: 836 };
const LOOKS = [
  ["dark", "dark", DESK],
  ["phone", "light", { width: 390, height: 844 }],
  ["light", "light", DESK],
] as const;

const RELEASED = ["web:1.4.2", "checkout:2.8.0", "catalog:3.1.4", "cart:0.19.1", "search:5.2.0", "payments:1.12.3"];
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
      { name: "request-success-rate", min: 98, window: "1m" },
      { name: "request-duration", max: 500, window: "1m" },
    ],
  },
});
const objects = [
  SHOP,
  policy,
  workload("redis:7.4.1", { kind: "StatefulSet", replicas: 1 }),
  ...RELEASED.flatMap((image) => [workload(image, { replicas: 9 }), service(image.split(":")[0])]),
];

await withDashboard(objects, {}, async ({ shop, browser, url, lockedUrl }) => {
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
  await shop.advance("2m");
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
  await page.screenshot({ path: README_IMAGE });
  if (!folder) return;
  await shoot("release");
  await page.getByRole("button", { name: "Abort" }).click();
  await shoot("abort");
  await page.keyboard.press("Escape");
  await open(`${url}/#/workloads/shop/Deployment/search`, "text=Rank by recent sales");
  await page.locator("canvas").first().waitFor();
  await shoot("running");
  await open(`${url}/#/workloads/shop/Deployment/cart`, "text=No release yet");
  await shoot("at-rest");
  await open(`${url}/#/workloads/shop/Deployment/checkout`, "text=Rolled back: >> visible=true");
  await page.locator("canvas").first().waitFor();
  await shoot("rolled-back");
  await open(`${url}/#/`, "table");
  await shoot("overview");
  await open(`${url}/#/log`, ".entry-workload");
  await shoot("log");
  await open(lockedUrl, "form");
  await shoot("sign-in");
});
