import { readFileSync, statSync } from "node:fs";
import type { Log } from "../../base/log.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { decode, SAVE_AS_UTF8 } from "../../yaml/encoding.ts";

/**
 * Returns a getter for a credentials file that may be replaced at any time. It throws if the file is invalid at the
 * start. If the file becomes invalid later, the getter returns undefined, because keeping the old content could keep a
 * revoked credential valid.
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
      log.error(
        `a credentials file is invalid, so requests that need it are rejected until it is fixed: ${describeError(error)}`,
      );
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
