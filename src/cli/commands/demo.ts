import { type Clock, systemClock } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import { runDemoSession } from "../../demo/run.ts";
import { isLoopback, type ListenAddress, parseListen } from "../../server/address.ts";
import type { CliCommand, Terminal } from "../command.ts";
import { DemoScreen } from "../output/demo-screen.ts";

interface Options {
  keep?: boolean;
  once?: boolean;
  listen: string;
  verbose?: boolean;
}

function addressOf({ listen }: Options): ListenAddress {
  const address = parseListen(listen);
  if (isLoopback(address.host)) return address;
  throw new Problem(`--listen is ${JSON.stringify(listen)}, but the demo's dashboard has no authentication`, {
    remedy: "Give a loopback address, such as 127.0.0.1:8080.",
    exitCode: 2,
  });
}

export async function runDemo(options: Options, terminal: Terminal, clock: Clock): Promise<number> {
  if (options.keep && options.once) {
    throw new Problem("--keep and --once contradict each other", { remedy: "Give one of them.", exitCode: 2 });
  }
  const listen = addressOf(options);
  const keep = options.keep || (terminal.stdout.isTTY && !options.once);
  const screen = new DemoScreen(terminal);
  const log = screen.log(options.verbose ?? false);
  const { env, signal } = terminal;
  await runDemoSession({ listen: keep ? listen : undefined, output: screen, env, clock, log, signal });
  return 0;
}

export const command: CliCommand<Options> = {
  flags: [
    {
      flag: "--keep",
      description: "keep running afterwards, so that you can push your own changes (the default on a terminal)",
    },
    { flag: "--once", description: "exit afterwards" },
    {
      flag: "--listen <host:port>",
      description: "the dashboard's address; port 0 picks a free one",
      default: "127.0.0.1:0",
    },
    { flag: "--verbose", description: "also show the controller's own log" },
  ],
  run: (_args, options, terminal) => runDemo(options, terminal, systemClock),
};
