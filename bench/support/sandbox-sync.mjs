// Syncs a folder to the sandbox once. It is plain JavaScript, so that only the compiled program is measured.
// node sandbox-sync.mjs COMPILED_MAIN FOLDER
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

const [main, folder] = process.argv.slice(2);
const load = (module) => import(new URL(`../${module}.js`, pathToFileURL(main)));
const { createController } = await load("controller/controller");
const { VirtualClock } = await load("sandbox/clock");
const { MemoryRemote } = await load("sandbox/repository");
const { Sandbox } = await load("sandbox/sandbox");

const clock = new VirtualClock();
const life = new AbortController();
const sandbox = new Sandbox(clock);
sandbox.start(life.signal);
const remote = new MemoryRemote(clock);
const paths = readdirSync(folder, { recursive: true }).filter((path) => path.endsWith(".yaml"));
remote.push(Object.fromEntries(paths.map((path) => [path, readFileSync(join(folder, path), "utf8")])));

const log = { debug() {}, info() {}, warn: console.error, error: console.error };
const ports = { cluster: sandbox.cluster, repository: remote.connect(), clock, log, createAnalyzer: () => undefined };
let summary;
const ended = createController(ports, { lease: false })
  .once(life.signal, { waitHealthy: true })
  .then((result) => {
    summary = result;
  });
await clock.until(() => summary !== undefined, 3_600_000);
life.abort();
await ended;
console.log(summary.lines.join("\n"));
process.exitCode = summary.ok ? 0 : 1;
