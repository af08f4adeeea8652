// How many helm processes run at a time, and how much memory each should aim for.
import { availableParallelism } from "node:os";
import { memoryLimitBytes } from "../workspace.ts";

export const MAX_PROCESSES = 4;
/** One helm process takes about 60 MiB for a small chart, and several times that for a large one. */
const BYTES_PER_PROCESS = 256 * 2 ** 20;

export function processCount(): number {
  const fitInMemory = Math.floor(memoryLimitBytes() / BYTES_PER_PROCESS);
  return Math.max(1, Math.min(MAX_PROCESSES, availableParallelism(), fitInMemory));
}

/**
 * With Go's defaults, helm spends a quarter of its time on a small chart collecting garbage. These settings let its heap
 * grow further between collections, but only up to the process's share of the memory.
 */
export function garbageCollectorEnv(): NodeJS.ProcessEnv {
  return { GOGC: "400", GOMEMLIMIT: String(Math.floor((memoryLimitBytes() * 0.75) / processCount())) };
}
