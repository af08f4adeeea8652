import type { Clock } from "../base/clock.ts";
import { DURATION_PATTERN, toMs } from "../base/duration.ts";
import type { Log } from "../base/log.ts";
import { Problem } from "../base/problem.ts";

const MIN_INTERVAL_MS = 100;

/** Calls `tick` repeatedly until the signal aborts. */
export type PollSchedule = (tick: () => void, signal: AbortSignal) => void;

function every(intervalMs: number, clock: Clock): PollSchedule {
  return (tick, signal) => {
    if (signal.aborted) return;
    const fire = (): void => {
      cancel = clock.after(intervalMs, fire);
      tick();
    };
    let cancel = clock.after(intervalMs, fire);
    signal.addEventListener("abort", () => cancel(), { once: true });
  };
}

async function onCron(expression: string, log: Log): Promise<PollSchedule | undefined> {
  const { createTask, validate } = await import("node-cron");
  if (!validate(expression)) return undefined;
  const debug = (message: string | Error): void => log.debug(`cron: ${message}`);
  const logger = { info: debug, warn: debug, error: debug, debug };
  return (tick, signal) => {
    if (signal.aborted) return;
    const task = createTask(expression, tick, { logger });
    // If the process was too busy at the scheduled time, poll late. The next scheduled poll may be a day away.
    task.on("execution:missed", tick);
    void task.start();
    signal.addEventListener("abort", () => void task.destroy(), { once: true });
  };
}

export async function parseSchedule(interval: string, clock: Clock, log: Log): Promise<PollSchedule> {
  if (DURATION_PATTERN.test(interval) && toMs(interval) >= MIN_INTERVAL_MS) return every(toMs(interval), clock);
  const schedule = DURATION_PATTERN.test(interval) ? undefined : await onCron(interval, log);
  if (schedule) return schedule;
  throw new Problem(`--interval is ${JSON.stringify(interval)}`, {
    remedy: `Give a duration of at least ${MIN_INTERVAL_MS}ms, such as 15s, or a cron expression, such as "*/5 * * * *".`,
    exitCode: 2,
  });
}
