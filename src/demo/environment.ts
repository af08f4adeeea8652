import { createAnalyzer } from "../analysis/analyzer.ts";
import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { secretReader } from "../cluster/secrets.ts";
import { createController } from "../controller/controller.ts";
import type { Controller } from "../controller/port.ts";
import { DEFAULTS } from "../controller/settings.ts";
import { openRepository } from "../git/repository.ts";
import type { Hooks } from "../hooks/port.ts";
import { createHooks } from "../hooks/runner.ts";
import { Sandbox } from "../sandbox/sandbox.ts";
import type { DemoRepository } from "./repository.ts";

export const REQUESTS_PER_SECOND = 1000;

export interface DemoEnvironment {
  sandbox: Sandbox;
  controller: Controller;
}

/** Connects the real controller and a real git repository to the in-memory sandbox cluster. Nothing is started yet. */
export function createDemoEnvironment(
  { remote, workDir, env }: DemoRepository,
  clock: Clock,
  log: Log,
): DemoEnvironment {
  const sandbox = new Sandbox(clock, { requestsPerSecond: REQUESTS_PER_SECOND, scrapeIntervalMs: 500 });
  const { cluster, metrics } = sandbox;
  const { instance, namespace } = DEFAULTS;
  const real = createHooks({ cluster, instance, clock, log, readSecret: secretReader(cluster, namespace) });
  const hooks: Hooks = {
    // Load hooks are skipped. The sandbox's addresses are made up, so real requests could reach someone else's machine.
    call: async (hook, ...rest) => (hook.load ? { ok: true, message: "" } : real.call(hook, ...rest)),
    verify: (...call) => real.verify(...call),
    end: (...call) => real.end(...call),
  };
  const repository = openRepository({ url: remote, workDir, env, clock, log });
  // Every metric is read from the sandbox's own counters, whichever provider the policy names.
  const judge = createAnalyzer({ clock, providers: () => undefined, override: metrics, showStable: true });
  const ports = { cluster, repository, clock, log, hooks, createAnalyzer: () => judge };
  return { sandbox, controller: createController(ports, { branch: "main", interval: "2s", lease: false }) };
}
