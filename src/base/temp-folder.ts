import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/**
 * Runs `work` with a temporary folder that only this user can read. The folder is removed even if no `finally` block
 * runs, as when the terminal closes or the reader of a pipe exits.
 */
export async function withTempFolder<T>(prefix: string, work: (folder: string) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), prefix));
  const remove = (): void => rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  const hangUp = (): void => {
    remove();
    // The listener has been removed, so raising the signal again ends the process in the default way.
    process.kill(process.pid, "SIGHUP");
  };
  process.once("exit", remove).once("SIGHUP", hangUp);
  try {
    return await work(folder);
  } finally {
    process.off("exit", remove).off("SIGHUP", hangUp);
    remove();
  }
}
