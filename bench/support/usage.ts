// What a process has used, as Linux reports it.
import { readdirSync, readFileSync } from "node:fs";

const TICK_MS = 10;

/** User and system time, with that of the children it has waited for, such as git. */
export function cpuMs(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
  const times = stat
    .slice(stat.lastIndexOf(")") + 2)
    .split(" ")
    .slice(11, 15);
  return TICK_MS * times.reduce((sum, ticks) => sum + Number(ticks), 0);
}

/** Resident memory: now, and the most there has been. */
export function memoryMiB(pid: number): { now: number; peak: number } {
  const status = readFileSync(`/proc/${pid}/status`, "latin1");
  const field = (name: string): number => Number(new RegExp(`${name}:\\s+(\\d+)`).exec(status)?.[1]) / 1024;
  return { now: field("VmRSS"), peak: field("VmHWM") };
}

export function openHandles(pid: number): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}

export interface Cost {
  wallMs: number;
  cpuMs: number;
}

/** What some work costs this process and the children that end within it. */
export async function costOf(work: () => unknown): Promise<Cost> {
  const [startMs, before] = [performance.now(), cpuMs(process.pid)];
  await work();
  return { wallMs: performance.now() - startMs, cpuMs: cpuMs(process.pid) - before };
}
