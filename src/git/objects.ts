import type { Commit, Person } from "./port.ts";
import { type ProcessOptions, runGit } from "./process.ts";

export type Content = Buffer | { tooLarge: number };

/** Splits the output of `git cat-file --batch`: a line `id type size`, the bytes, and a line end. */
class BatchReader {
  readonly contents: Content[] = [];
  readonly #mostBytes: number;
  #header = "";
  #body: { bytes: Buffer | undefined; size: number; taken: number } | undefined;

  constructor(mostBytes: number) {
    this.#mostBytes = mostBytes;
  }

  take(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; ) {
      const body = this.#body;
      if (!body) {
        at = this.#takeHeader(chunk, at);
        continue;
      }
      const length = Math.min(body.size + 1 - body.taken, chunk.length - at);
      if (body.bytes && body.taken < body.size) chunk.copy(body.bytes, body.taken, at, at + length);
      body.taken += length;
      at += length;
      if (body.taken <= body.size) continue;
      this.contents.push(body.bytes ?? { tooLarge: body.size });
      this.#body = undefined;
    }
  }

  #takeHeader(chunk: Buffer, from: number): number {
    const end = chunk.indexOf("\n", from);
    this.#header += chunk.toString("latin1", from, end < 0 ? undefined : end);
    if (end < 0) return chunk.length;
    // An object that is missing has no size, and leaves the result short.
    const size = Number(this.#header.split(" ")[2]);
    if (size >= 0)
      this.#body = { bytes: size > this.#mostBytes ? undefined : Buffer.allocUnsafe(size), size, taken: 0 };
    this.#header = "";
    return end + 1;
  }
}

/** Reads any number of objects with one process. */
export async function readObjects(
  ids: readonly string[],
  at: ProcessOptions,
  mostBytes = Infinity,
): Promise<Content[]> {
  if (ids.length === 0) return [];
  const reader = new BatchReader(mostBytes);
  const input = `${ids.join("\n")}\n`;
  await runGit(["cat-file", "--batch", "--buffer"], { ...at, input, onOutput: (chunk) => reader.take(chunk) });
  if (reader.contents.length !== ids.length) throw new Error("the clone lacks an object that it refers to");
  return reader.contents;
}

export interface StoredCommit extends Commit {
  tree: string;
  signature?: "ssh" | "gpg" | "other";
}

function decode(bytes: Buffer, encoding: string | undefined): string {
  try {
    return new TextDecoder(encoding).decode(bytes);
  } catch {
    return bytes.toString();
  }
}

export function parseCommit(revision: string, bytes: Buffer): StoredCommit {
  const declared = /^encoding (.+)$/m.exec(bytes.toString("latin1", 0, bytes.indexOf("\n\n")))?.[1];
  const text = decode(bytes, declared);
  const split = text.includes("\n\n") ? text.indexOf("\n\n") : text.length;
  const headers = text.slice(0, split).split("\n");
  const all = (key: string): string[] =>
    headers.filter((line) => line.startsWith(`${key} `)).map((line) => line.slice(key.length + 1));
  const [, name = "", email = ""] = /^([^<]*)<([^>]*)>/.exec(all("author")[0] ?? "") ?? [];
  const [armor] = all("gpgsig");
  const kinds = { "-----BEGIN SSH SIGNATURE-----": "ssh", "-----BEGIN PGP SIGNATURE-----": "gpg" } as const;
  return {
    revision,
    tree: all("tree")[0] ?? "",
    parents: all("parent"),
    author: { name: name.trim(), email },
    timeMs: Number(/> (\d+) [+-]\d+$/.exec(all("committer")[0] ?? "")?.[1] ?? 0) * 1000,
    message: text.slice(split + 2),
    signature: armor === undefined ? undefined : (kinds[armor as keyof typeof kinds] ?? "other"),
  };
}

export interface NewCommit {
  tree: string;
  parent?: string;
  author: Person;
  committer: Person;
  timeMs: number;
  message: string;
}

/** A name with a line end or an angle bracket in it could add headers to a commit. */
export function sanitizePerson({ name, email }: Person): Person {
  const plain = (text: string): string => text.replace(/[<>\p{Cc}]+/gu, " ").trim();
  return { name: plain(name) || "unknown", email: plain(email) };
}
