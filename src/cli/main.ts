#!/usr/bin/env node
import { setMaxListeners } from "node:events";
import { runCli } from "./program.ts";

const stop = new AbortController();
setMaxListeners(0, stop.signal);
// Only the first signal is caught, so a second one ends a command that is slow to stop.
for (const signal of ["SIGINT", "SIGTERM"] as const) process.once(signal, () => stop.abort());

// A closed pipe, as in `belay log | head`, is not a failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => process.exit(error.code === "EPIPE" ? 0 : 1));

// By default V8 lets the heap grow to four times the live data. The flag is set only after Node's own modules have
// loaded, because changing any flag invalidates their code cache.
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
