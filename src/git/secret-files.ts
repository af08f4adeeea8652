import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Problem } from "../base/problem.ts";

/** Errors name the flag and not the path, because users sometimes pass the secret itself in place of a path. */
export async function readFlagFile(path: string, flag: string): Promise<Buffer> {
  const bytes = await readFile(path).catch(({ code }: NodeJS.ErrnoException) => {
    throw new Problem(`the file named by ${flag} cannot be read (${code})`, {
      remedy: "Give the path of a readable file.",
      exitCode: 2,
    });
  });
  if (bytes.length === 0)
    throw new Problem(`the file named by ${flag} is empty`, { remedy: "Put the value in the file.", exitCode: 2 });
  return bytes;
}

/** Removes the byte-order mark, carriage returns and surrounding whitespace that editors and shells add. */
export async function readSecretText(path: string, flag: string): Promise<string> {
  const bytes = await readFlagFile(path, flag);
  return bytes
    .toString(bytes[0] === 0xff && bytes[1] === 0xfe ? "utf16le" : "utf8")
    .replaceAll("\r", "")
    .trim();
}

/** Runs `use` with a temporary folder that only this user can read, and then deletes the folder. */
export async function withPrivateTempDir<T>(use: (dir: string) => Promise<T>): Promise<T> {
  const dir = await mkdtemp(join(tmpdir(), "belay-"));
  try {
    return await use(dir);
  } finally {
    await rm(dir, { recursive: true, force: true, maxRetries: 3 });
  }
}

/**
 * Copies the key, because OpenSSH rejects one that others can read, as in a mounted Secret, or that lacks a final
 * newline.
 */
export async function writeSshKey(dir: string, key: string): Promise<string> {
  const path = join(dir, "key");
  await writeFile(path, `${key}\n`, { mode: 0o600 });
  return path;
}
