import { type Clock, sleep } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import type { Controller } from "../../controller/port.ts";
import type { DemoOutput } from "../../demo/script.ts";
import { oneLine } from "../../journal/message.ts";
import type { Terminal } from "../command.ts";
import { type ProgressView, progressView } from "./progress.ts";

const FRAME_MS = 100;

/** Shows live progress bars, with the demo's text and the subjects of release log entries above them. */
export class DemoScreen implements DemoOutput {
  readonly #view: ProgressView;
  readonly #terminal: Terminal;
  #showsProgress = true;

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

  showProgress(): void {
    this.#showsProgress = true;
  }

  hideProgress(): void {
    this.#showsProgress = false;
    this.#view.show({ workloads: [] }, 0);
  }

  async follow(controller: Controller, clock: Clock, signal: AbortSignal): Promise<void> {
    controller.subscribe({ entry: ({ subject }) => this.line(subject) });
    while (this.#terminal.stdout.isTTY && !signal.aborted) {
      const leader = controller.leading();
      if (leader && this.#showsProgress)
        this.#view.show({ sync: leader.sync(), workloads: leader.statuses() }, clock.now());
      await sleep(clock, FRAME_MS, signal).catch(() => {});
    }
  }

  log(verbose: boolean): Log {
    const print = (...parts: unknown[]): void => this.line(`belay: ${parts.at(-1)}`);
    const detail = verbose ? print : (): void => {};
    return { debug: detail, info: detail, warn: detail, error: print };
  }
}
