import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Browser } from "playwright-core";
import { bundleDashboard } from "../../../scripts/dashboard.ts";
import type { RunningServer } from "../../../src/server/port.ts";
import { serve } from "../../../src/server/serve.ts";
import { filesOf } from "../../support/branch.ts";
import { Scenario, type ScenarioOptions } from "../../support/scenario.ts";
import { scratchDirectory } from "../harness/processes.ts";
import { launchBrowser } from "./browser.ts";

const TOKEN = "on-call-0123456789abcdef";

export interface DashboardSetup {
  shop: Scenario;
  browser: Browser;
  url: string;
  /** Serves the same scenario, but requires a token or a sign-in. */
  lockedUrl: string;
  /** Serves another scenario. */
  serveDashboard(other: Scenario): Promise<RunningServer>;
}

/**
 * For scripts: runs `work` with the real controller on the sandbox in virtual time, a freshly built dashboard, and a
 * browser.
 */
export async function withDashboard(
  objects: object[],
  options: ScenarioOptions,
  work: (setup: DashboardSetup) => Promise<void>,
) {
  const scratch = scratchDirectory();
  const tokensFile = join(scratch.path, "tokens.yaml");
  const tokens = [{ name: "on-call", token: TOKEN, can: ["read"], workloads: ["*"] }];
  writeFileSync(tokensFile, JSON.stringify({ tokens }));
  const oidcFile = join(scratch.path, "oidc.yaml");
  const groups = [{ name: "on-call", can: ["read"], workloads: ["*"] }];
  const addresses = { issuer: "https://login.example.com", dashboardUrl: "https://belay.example.com" };
  writeFileSync(oidcFile, JSON.stringify({ ...addresses, clientId: "belay", groups }));
  bundleDashboard(scratch.path);
  const launching = launchBrowser();
  const shop = new Scenario(options);
  shop.checksPolicies = true;
  shop.remote.push(filesOf(objects), { message: "Open the shop" });
  const settings = {
    controller: shop.startController().controller,
    clock: shop.clock,
    log: { ...console, debug() {}, info() {} },
    listen: { host: "127.0.0.1", port: 0 },
    repositoryUrl: "https://github.com/example/shop.git",
    dashboardDir: scratch.path,
  };
  const [open, locked] = [await serve(settings), await serve({ ...settings, tokensFile, oidcFile })];
  const browser = await launching;
  try {
    await shop.settle();
    const serveDashboard = ({ process, clock }: Scenario) =>
      serve({ ...settings, controller: process.controller, clock });
    await work({ shop, browser, url: open.url, lockedUrl: locked.url, serveDashboard });
  } finally {
    shop.close();
    await Promise.all([browser.close(), open.close(), locked.close(), scratch.remove()]);
  }
}
