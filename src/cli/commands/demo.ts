import { type Clock, sleep, systemClock } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { Problem } from "../../base/problem.ts";
import { withTempFolder } from "../../base/temp-folder.ts";
import type { Controller } from "../../controller/port.ts";
import { createDemoEnvironment } from "../../demo/environment.ts";
import { DemoRepository } from "../../demo/repository.ts";
import { type DemoContext, type DemoOutput, runDemoScript } from "../../demo/script.ts";
import { oneLine } from "../../journal/message.ts";
import { isLoopback, type ListenAddress, parseListen } from "../../server/address.ts";
import type { RunningServer } from "../../server/port.ts";
import type { CliCommand, Terminal } from "../command.ts";
import { type ProgressView, progressView } from "../output/progress.ts";

interface Options {
  keep?: boolean;
  once?: boolean;
  listen: string;
  verbose?: boolean;
}

const FRAME_MS = 100;

/** The live picture, with the story's lines and the release log's subjects above it. */
class Screen implements DemoOutput {
  readonly #view: ProgressView;
  readonly #terminal: Terminal;
  live = true;

  constructor(terminal: Terminal) {
    this.#view = progressView(terminal);
    this.#terminal = terminal;
  }

  heading(text: string): void {
    const { stdout, env } = this.#terminal;
    this.#view.print(stdout.isTTY && !env.NO_COLOR && env.TERM !== "dumb" ? `\n\x1b[1m${text}\x1b[0m` : `\n${text}`);
  }

  line(text: string): void {
    this.#view.print(`   ${oneLine(text)}`.trimEnd());
  }

  hideProgress(): void {
    this.live = false;
    this.#view.show({ workloads: [] }, 0);
  }

  async follow(controller: Controller, clock: Clock, signal: AbortSignal): Promise<void> {
    controller.subscribe({ entry: ({ subject }) => this.line(subject) });
    while (this.#terminal.stdout.isTTY && !signal.aborted) {
      const leading = controller.leading();
      if (leading && this.live) this.#view.show({ sync: leading.sync(), workloads: leading.statuses() }, clock.now());
      await sleep(clock, FRAME_MS, signal).catch(() => {});
    }
  }

  log(verbose: boolean): Log {
    const print = (...parts: unknown[]): void => this.line(`belay: ${parts.at(-1)}`);
    const detail = verbose ? print : (): void => {};
    return { debug: detail, info: detail, warn: detail, error: print };
  }
}

function addressOf({ listen }: Options): ListenAddress {
  const address = parseListen(listen);
  if (isLoopback(address.host)) return address;
  throw new Problem(`--listen is ${JSON.stringify(listen)}, and the demo asks nobody for a token`, {
    remedy: "Give a loopback address, such as 127.0.0.1:8080.",
    exitCode: 2,
  });
}

function invite({ workshop, say }: DemoContext, url: string): void {
  say.heading("Belay is still running. Push a change of your own:");
  say.line(`cd ${workshop.clone}`);
  say.line("$EDITOR apps/web.yaml    # a tag ending in -crash, -errors30 or -slow800 acts so");
  say.line('git commit -am "Try my own change" && git pull --rebase && git push');
  say.line("belay wait; belay log");
  say.line("");
  say.line(`The dashboard is at ${url}. Ctrl-C ends the demo and removes the folder.`);
  say.line("");
}

export async function runDemo(options: Options, terminal: Terminal, clock: Clock): Promise<number> {
  if (options.keep && options.once) {
    throw new Problem("--keep and --once contradict each other", { remedy: "Give one of them.", exitCode: 2 });
  }
  const listen = addressOf(options);
  const keep = options.keep || (terminal.stdout.isTTY && !options.once);
  await withTempFolder("belay-demo-", (folder) =>
    perform(
      new DemoRepository(folder, terminal.env),
      keep ? listen : undefined,
      options.verbose ?? false,
      terminal,
      clock,
    ),
  );
  return 0;
}

/** With an address for the dashboard, it stays up afterwards. */
async function perform(
  workshop: DemoRepository,
  listen: ListenAddress | undefined,
  verbose: boolean,
  terminal: Terminal,
  clock: Clock,
): Promise<void> {
  const screen = new Screen(terminal);
  const log = screen.log(verbose);
  const ended = new AbortController();
  const signal = AbortSignal.any([terminal.signal, ended.signal]);
  let running: Promise<unknown> | undefined;
  let serving: RunningServer | undefined;
  try {
    await workshop.init();
    const { sandbox, controller } = createDemoEnvironment(workshop, clock, log);
    const setting = { sandbox, controller, workshop, clock, say: screen, signal };
    if (listen) serving = await (await import("../../server/serve.ts")).serve({ listen, controller, clock, log });
    if (serving) screen.heading(`Dashboard: ${serving.url}`);
    sandbox.start(signal);
    running = Promise.all([controller.run(signal), screen.follow(controller, clock, signal)]);
    await Promise.race([runDemoScript(setting), running]);
    if (serving && !signal.aborted) {
      invite(setting, serving.url);
      screen.live = true;
      await running;
    }
  } catch (error) {
    if (!terminal.signal.aborted) throw error;
  } finally {
    ended.abort();
    await Promise.allSettled([running, serving?.close()]);
  }
}

export const command: CliCommand<Options> = {
  flags: [
    { flag: "--keep", description: "stay up afterwards, for your own pushes (the default on a terminal)" },
    { flag: "--once", description: "exit afterwards" },
    { flag: "--listen <host:port>", description: "for the dashboard; port 0 picks a free one", default: "127.0.0.1:0" },
    { flag: "--verbose", description: "also show the controller's own log" },
  ],
  run: (_args, options, terminal) => runDemo(options, terminal, systemClock),
};
