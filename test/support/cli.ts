import { PassThrough } from "node:stream";
import { fileURLToPath } from "node:url";
import { runCli } from "../../src/cli/program.ts";

const SOURCE = fileURLToPath(new URL("../../src/cli/main.ts", import.meta.url));

/** Arguments for `node` that start the CLI in a process of its own: the suite's build if it has one, else the source. */
export const BELAY_ARGV = process.env.BELAY_TEST_MAIN
  ? [process.env.BELAY_TEST_MAIN]
  : ["--import", import.meta.resolve("tsx"), SOURCE];

/** Runs a command in this process and collects what it prints. */
export async function belay(
  args: string[],
  { cwd = process.cwd(), env = {}, signal = new AbortController().signal, isTTY = false } = {},
) {
  const printed = { stdout: "", stderr: "" };
  const collect = (name: "stdout" | "stderr") =>
    new PassThrough({ encoding: "utf8" }).on("data", (text) => {
      printed[name] += text;
    });
  const terminal = {
    stdout: Object.assign(collect("stdout"), { isTTY }),
    stderr: collect("stderr"),
    cwd,
    env: { ...process.env, ...env },
    signal,
  };
  const code = await runCli(args, terminal);
  await new Promise(setImmediate);
  return { code, ...printed };
}
