// Preloaded into a Belay that writes format 1 records. Some phases last only milliseconds, so the process kills itself:
// once it has saved a release in the phase that the file KILL_IN_PHASE names, it dies just before it saves again.
import { existsSync, readFileSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import zlib from "node:zlib";

const { gzipSync } = zlib;
const file = process.env.KILL_IN_PHASE;
let hasSavedPhase = false;

// Each record is compressed exactly once, just before it is written.
zlib.gzipSync = (json, options) => {
  const { value } = JSON.parse(json);
  if (value.outbox && value.stable) {
    if (hasSavedPhase) process.kill(process.pid, "SIGKILL");
    hasSavedPhase = existsSync(file) && value.release?.phase === readFileSync(file, "utf8");
  }
  return gzipSync(json, options);
};
syncBuiltinESMExports();
