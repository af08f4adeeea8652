// Reads many files with one `git cat-file --batch` process, which is about 15 times faster than isomorphic-git.
import { type ProcessOptions, runGit } from "./process.ts";

/** The bytes of a file, or only its size if the file is over the limit. */
export type BlobContent = Buffer | { tooLarge: number };

/** Splits the output of `git cat-file --batch`: for each object a line `id type size`, the bytes, and a newline. */
class BatchReader {
  readonly contents: BlobContent[] = [];
  readonly #maxBytes: number;
  #header = "";
  #body: { bytes: Buffer | undefined; size: number; consumed: number } | undefined;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  write(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; ) {
      const body = this.#body;
      if (!body) {
        at = this.#readHeader(chunk, at);
        continue;
      }
      const length = Math.min(body.size + 1 - body.consumed, chunk.length - at);
      if (body.bytes && body.consumed < body.size) chunk.copy(body.bytes, body.consumed, at, at + length);
      body.consumed += length;
      at += length;
      if (body.consumed <= body.size) continue;
      this.contents.push(body.bytes ?? { tooLarge: body.size });
      this.#body = undefined;
    }
  }

  #readHeader(chunk: Buffer, from: number): number {
    const end = chunk.indexOf("\n", from);
    this.#header += chunk.toString("latin1", from, end < 0 ? undefined : end);
    if (end < 0) return chunk.length;
    // The header of a missing object has no size. It adds no entry, which `catBlobs` detects.
    const size = Number(this.#header.split(" ")[2]);
    if (size >= 0)
      this.#body = { bytes: size > this.#maxBytes ? undefined : Buffer.allocUnsafe(size), size, consumed: 0 };
    this.#header = "";
    return end + 1;
  }
}

export async function catBlobs(
  ids: readonly string[],
  options: ProcessOptions,
  maxBytes = Infinity,
): Promise<BlobContent[]> {
  if (ids.length === 0) return [];
  const reader = new BatchReader(maxBytes);
  const input = `${ids.join("\n")}\n`;
  await runGit(["cat-file", "--batch", "--buffer"], { ...options, input, onOutput: (chunk) => reader.write(chunk) });
  if (reader.contents.length !== ids.length) throw new Error("a file of the commit is missing from the clone");
  return reader.contents;
}
