import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { withTempFolder } from "../base/temp-folder.ts";
import type { ListenAddress } from "../server/address.ts";
import type { RunningServer } from "../server/port.ts";
import { createDemoEnvironment } from "./environment.ts";
import { DemoRepository } from "./repository.ts";
import { type DemoOutput, printNextSteps, runDemoScript } from "./script.ts";

export interface DemoOptions {
  /** If set, the dashboard is served here, and the demo keeps running after its script until `signal` aborts. */
  listen: ListenAddress | undefined;
  output: DemoOutput;
  env: NodeJS.ProcessEnv;
  clock: Clock;
  log: Log;
  signal: AbortSignal;
}

/** Runs the demo in a temporary folder. Aborting `signal` ends it without an error. */
export function runDemoSession(options: DemoOptions): Promise<void> {
  return withTempFolder("belay-demo-", (folder) => runWith(new DemoRepository(folder, options.env), options));
}

async function runWith(repository: DemoRepository, options: DemoOptions): Promise<void> {
  const { listen, output, clock, log } = options;
  const ended = new AbortController();
  const signal = AbortSignal.any([options.signal, ended.signal]);
  let running: Promise<unknown> | undefined;
  let server: RunningServer | undefined;
  try {
    await repository.init();
    const { sandbox, controller } = createDemoEnvironment(repository, clock, log);
    const context = { sandbox, controller, repository, clock, output, signal };
    if (listen) server = await (await import("../server/serve.ts")).serve({ listen, controller, clock, log });
    if (server) output.heading(`Dashboard: ${server.url}`);
    sandbox.start(signal);
    running = Promise.all([controller.run(signal), output.follow(controller, clock, signal)]);
    await Promise.race([runDemoScript(context), running]);
    if (server && !signal.aborted) {
      printNextSteps(context, server.url);
      output.showProgress();
      await running;
    }
  } catch (error) {
    if (!options.signal.aborted) throw error;
  } finally {
    ended.abort();
    await Promise.allSettled([running, server?.close()]);
  }
}
