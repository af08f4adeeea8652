import { spawnSync } from "node:child_process";
import { type Cost, costOf } from "./usage.ts";

const TELL_PEAK = 'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS))';

function node(args: string[]): string {
  const { status, stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8", maxBuffer: 2 ** 28 });
  if (status !== 0) throw new Error(`node ${args.join(" ")} failed:\n${stdout.slice(-2000)}${stderr}`);
  return stderr;
}

/** The mean of several runs in a row, since one is shorter than the system's count of CPU time can tell. */
export async function meanCost(args: string[], runs: number): Promise<Cost> {
  const { wallMs, cpuMs } = await costOf(() => Array.from({ length: runs }, () => node(args)));
  return { wallMs: wallMs / runs, cpuMs: cpuMs / runs };
}

export async function costAndPeak(args: string[]): Promise<Cost & { peakMiB: number }> {
  let peakKiB = 0;
  const cost = await costOf(() => {
    peakKiB = Number(
      node(["--import", TELL_PEAK, ...args])
        .trim()
        .split("\n")
        .at(-1),
    );
  });
  return { ...cost, peakMiB: peakKiB / 1024 };
}
