import { pino } from "pino";
import { onTestFinished } from "vitest";
import { createAnalyzer } from "../../src/analysis/analyzer.ts";
import type { ControllerPorts, ControllerSettings } from "../../src/controller/port.ts";
import { Scenario } from "../support/scenario.ts";

/** A shop with one commit and no controller yet. Its controllers use a Lease. */
export function freshShop(files: Record<string, string>, settings: Partial<ControllerSettings> = {}) {
  const shop = new Scenario({ settings: { lease: undefined, ...settings } });
  onTestFinished(() => shop.close());
  shop.remote.push(files);
  return shop;
}

/** For a process that the test runs by itself. */
export function portsOf(shop: Scenario): ControllerPorts {
  const { cluster, clock, hooks } = shop;
  const newAnalyzer = () => createAnalyzer({ clock, providers: () => undefined, override: shop.sandbox.metrics });
  return {
    cluster,
    clock,
    hooks,
    createAnalyzer: newAnalyzer,
    repository: shop.remote.connect(),
    log: pino({ enabled: false }),
  };
}
