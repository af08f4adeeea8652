import { createAnalyzer } from "../../src/analysis/analyzer.ts";
import type { MetricProvider } from "../../src/analysis/provider.ts";
import { formatDuration } from "../../src/base/duration.ts";
import type { Log } from "../../src/base/log.ts";
import { createController } from "../../src/controller/controller.ts";
import type { Controller, ControllerPorts, ControllerSettings } from "../../src/controller/port.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { MemoryRemote } from "../../src/sandbox/repository.ts";
import { Sandbox, type SandboxOptions } from "../../src/sandbox/sandbox.ts";
import type { SourceReader } from "../../src/source/port.ts";
import { Host, type Wire } from "./host.ts";
import { StandInHooks } from "./stand-in-hooks.ts";

export interface Running {
  controller: Controller;
  host: Host;
  /** SIGTERM. Resolves when the process has ended, for which time must pass. */
  stop(): Promise<void>;
}

/** The world around Belay, in virtual time, and the controller processes that run in it. */
export class World {
  readonly clock = new VirtualClock();
  readonly sandbox: Sandbox;
  readonly remote = new MemoryRemote(this.clock);
  readonly hooks = new StandInHooks();
  readonly processes: Running[] = [];
  /** What the controllers logged and what was done to them, in order. */
  readonly transcript: string[] = [];
  /** The arguments of every call to a controller's log. */
  readonly logged: unknown[][] = [];
  /** Why a controller exited by itself. */
  readonly crashes: unknown[] = [];
  /** While set, every metric query fails. */
  metricsDown = false;
  /** Has checks also measure stable, as in belay run. */
  showStable = false;
  /** Has the processes that start from now on check the policies, as belay run does. */
  checksPolicies = false;
  /** Stands in for the usual reader in processes to come. */
  reader: SourceReader | undefined;
  /** Applies to every process, running or to come. */
  wire: Wire = (_, perform) => perform();
  readonly #life = new AbortController();
  readonly #startMs = this.clock.now();

  constructor(options: SandboxOptions = {}) {
    this.sandbox = new Sandbox(this.clock, options);
    this.sandbox.start(this.#life.signal);
  }

  note(text: string): void {
    this.transcript.push(`${((this.clock.now() - this.#startMs) / 1000).toFixed(2).padStart(8)}s  ${text}`);
  }

  /** Starts one more controller process. */
  launch(settings: Partial<ControllerSettings> = {}): Running {
    const identity = `belay-${this.processes.length + 1}`;
    const host = new Host(this.clock, (...call) => this.wire(...call));
    const override = host.connect("metrics", this.#metrics());
    const ports = {
      cluster: host.connectCluster(this.sandbox.cluster),
      repository: host.connect("git", this.remote.connect()),
      ...this.hooksOf(host),
      clock: host.clock,
      reader: this.reader,
      checksPolicies: this.checksPolicies,
      log: this.#log(identity, host),
      createAnalyzer: () =>
        createAnalyzer({ clock: host.clock, providers: () => undefined, override, showStable: this.showStable }),
    };
    const controller = createController(ports, { identity, ...settings });
    const sigterm = new AbortController();
    const ended = controller.run(sigterm.signal).catch((error) => {
      host.kill();
      this.exited(identity, error);
    });
    const stop = () => {
      sigterm.abort();
      return ended;
    };
    this.processes.push({ controller, host, stop });
    return { controller, host, stop };
  }

  protected hooksOf(host: Host): Pick<ControllerPorts, "hooks" | "exchange"> {
    return { hooks: host.connect("hooks", this.hooks) };
  }

  protected exited(identity: string, error): void {
    this.note(`${identity} exited: ${error?.stack ?? error}`);
    this.crashes.push(error);
  }

  /** Lets time pass until the condition holds, and fails with the transcript if it does not. */
  async until(condition: () => unknown, limitMs = 3_600_000): Promise<void> {
    const trouble = () => this.crashes[0] ?? this.processes.find(({ host }) => host.spinning)?.host.spinning;
    const held = await this.clock.until(() => Boolean(trouble() ?? condition()), limitMs);
    if (held && !trouble()) return;
    const cause = trouble() ?? `after ${formatDuration(limitMs)}, still not: ${condition}`;
    throw new Error(`${cause}\n${this.transcript.slice(-60).join("\n")}`);
  }

  close(): void {
    for (const { host } of this.processes) host.kill();
    this.#life.abort();
  }

  #metrics(): MetricProvider {
    const { metrics } = this.sandbox;
    const unlessDown = (method: keyof MetricProvider) => async (query, signal) => {
      if (this.metricsDown) throw new Error("connection refused");
      return metrics[method](query, signal);
    };
    return { values: unlessDown("values"), counters: unlessDown("counters") };
  }

  #log(identity: string, host: Host): Log {
    const at =
      (level: string) =>
      (...args) => {
        const { body, err } = args[0];
        const words = [args.at(-1), body?.replaceAll("\n", " "), err?.stack].filter(Boolean);
        if (host.state !== "dead") this.note(`${identity} ${level}: ${words.join(" | ")}`);
        this.logged.push(args);
      };
    return { debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
  }
}
