#!/usr/bin/env node
import { setMaxListeners } from "node:events";
import { runCli } from "./program.ts";

const stop = new AbortController();
setMaxListeners(0, stop.signal);
// Only the first signal is caught, so a second one ends a command that is slow to stop.
for (const signal of ["SIGINT", "SIGTERM"] as const) process.once(signal, () => stop.abort());

// A reader that has seen enough, as in `belay log | head`, is no failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => process.exit(error.code === "EPIPE" ? 0 : 1));

// By default V8 lets the heap reach up to four times what is live. The flag is set once Node's own modules have loaded,
// since changing any flag makes Node compile them afresh.
if (process.argv[2] === "run") {
  setTimeout(async () => (await import("node:v8")).setFlagsFromString("--heap-growing-percent=25"), 500).unref();
}

const { stdout, stderr, env } = process;
process.exitCode = await runCli(process.argv.slice(2), {
  stdout,
  stderr,
  env,
  cwd: process.cwd(),
  signal: stop.signal,
});
