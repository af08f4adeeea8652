import { randomBytes } from "node:crypto";

/** Returns `host_pid_random`, which `kubectl get lease` shows as the holder. */
export function processIdentity(host: string): string {
  return `${host}_${process.pid}_${randomBytes(3).toString("hex")}`;
}

function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return true;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== "ESRCH";
  }
}

/**
 * Whether `other` was a process on this host that has exited. A restarted container gets its predecessor's pid, so the
 * same pid counts as exited. Two hosts may share a name, so the result is a good guess and not a proof.
 */
export function hasEnded(own: string, other: string): boolean {
  const [, host, pid] = /^(.*)_(\d+)_\w+$/.exec(other) ?? [];
  if (host === undefined || !own.startsWith(`${host}_${process.pid}_`)) return false;
  return Number(pid) === process.pid || !isRunning(Number(pid));
}
