import { sleep, systemClock } from "../../base/clock.ts";
import { toMs } from "../../base/duration.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { oneLine } from "../../journal/message.ts";
import type { Flag, Terminal } from "../command.ts";
import type { ProgressView } from "../output/progress.ts";

export const POLL_FLAG: Flag = {
  flag: "--poll <duration>",
  description: "how often to fetch the status branch",
  default: "3s",
};

const REDRAW_MS = 250;

export interface PollOptions {
  poll: string;
  /** Resolves to true to end the polling. */
  attempt(): Promise<boolean>;
  /** Called between attempts, to advance the progress bars. */
  redraw(): void;
  warn(text: string): void;
  /** No attempt starts after this time. */
  endMs?: number;
}

/** Prints warnings through the progress view if there is one, because it would overwrite anything printed around it. */
export function warningPrinter(view: ProgressView | undefined, { stderr }: Terminal): PollOptions["warn"] {
  return (text) => {
    const line = `warning: ${oneLine(text)}`;
    if (view) view.print(line);
    else stderr.write(`${line}\n`);
  };
}

/**
 * An error in the first attempt is thrown, since it means a wrong setup. A later error is treated as an outage: it is
 * printed once, and polling continues.
 */
export async function keepPolling(
  { poll, attempt, redraw, warn, endMs = Infinity }: PollOptions,
  signal: AbortSignal,
): Promise<void> {
  const pollMs = toMs(poll);
  if (pollMs === 0) throw new Problem("--poll is 0", { remedy: "Give a duration, such as 3s.", exitCode: 2 });
  let failure: string | undefined;
  for (let first = true; !signal.aborted; first = false) {
    try {
      if (await attempt()) return;
      failure = undefined;
    } catch (error) {
      if (signal.aborted) return;
      if (first) throw error;
      if (describeError(error) !== failure) warn(describeError(error));
      failure = describeError(error);
    }
    if (systemClock.now() >= endMs) return;
    for (let leftMs = Math.min(pollMs, endMs - systemClock.now()); leftMs > 0 && !signal.aborted; leftMs -= REDRAW_MS) {
      await sleep(systemClock, Math.min(leftMs, REDRAW_MS), signal).then(redraw, () => {});
    }
  }
}
