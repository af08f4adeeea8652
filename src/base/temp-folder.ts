import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/**
 * Lends a folder that only this user can enter, for as long as a command runs. It is removed even where no `finally`
 * runs: when the terminal closes, or the reader of the output goes.
 */
export async function withTempFolder<T>(prefix: string, work: (folder: string) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), prefix));
  const remove = (): void => rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  const hangUp = (): void => {
    remove();
    // With its listener gone, the signal ends the process as it would have.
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
