import { readFileSync, statSync } from "node:fs";
import type { Log } from "../../base/log.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { decode, SAVE_AS_UTF8 } from "../../yaml/encoding.ts";

/**
 * A file of credentials that may be replaced at any time. It must be good at first. One that goes bad later gives
 * undefined, since keeping the old content would keep a revoked credential alive.
 */
export function rotatingFile<T>(path: string, parse: (text: string) => T, log: Log): () => T | undefined {
  const stamp = (): string => {
    try {
      const { ino, size, mtimeMs, ctimeMs } = statSync(path);
      return `${ino} ${size} ${mtimeMs} ${ctimeMs}`;
    } catch {
      return "";
    }
  };
  let known = stamp();
  let value: T | undefined = parse(read(path));
  return () => {
    const now = stamp();
    if (now === known) return value;
    known = now;
    try {
      value = parse(read(path));
    } catch (error) {
      value = undefined;
      log.error(`refusing every request that needs it until it is mended: ${describeError(error)}`);
    }
    return value;
  };
}

function read(path: string): string {
  try {
    return decode(readFileSync(path)).text;
  } catch (cause) {
    if (cause instanceof Problem)
      throw new Problem(cause.message, { at: { file: path }, remedy: SAVE_AS_UTF8, exitCode: 2 });
    throw new Problem(`cannot read ${path}: ${(cause as NodeJS.ErrnoException).code}`, {
      remedy: "Check the path and its permissions.",
      exitCode: 2,
    });
  }
}
