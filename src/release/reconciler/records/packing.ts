// Splits a workload record into a small remainder and the parts that are stored apart from it: every ConfigMap and
// Secret, and any large template or other object. It goes by the shape of the JSON, not by the record's field names.
import { createHmac } from "node:crypto";
import { z } from "zod";

/** Even if a chunk does not compress, it fits in one Secret. */
const MAX_CHUNK_BYTES = 900_000;
/** A record holds up to ten templates and workloads, and is written at every step of a release. */
const MAX_INLINE_BYTES = 32_000;

type Path = (string | number)[];
type Fields = Record<string | number, unknown>;

export const packedRecordSchema = z.object({
  /** The record, with null in place of each part. */
  record: z.unknown(),
  /** Where each part belongs, and the hashes of the chunks of its JSON. A part comes after any that contains it. */
  parts: z.array(z.object({ path: z.array(z.union([z.string(), z.number()])), chunks: z.array(z.string()).min(1) })),
});

/** A workload record as format 2 stores it. */
export type PackedRecord = z.infer<typeof packedRecordSchema>;

/** Gives a chunk's bytes. Most chunks are stored already, so the bytes are produced only on demand. */
export type ChunkSource = () => Buffer;

/** A part of a record cannot be put back. The message says which, and quotes no content. */
export class IncompleteRecord extends Error {}

const isObject = (value: unknown): value is Fields => typeof value === "object" && value !== null;
const isKubeObject = (value: Fields): boolean => typeof value.kind === "string" && isObject(value.metadata);
const isConfig = ({ apiVersion, kind }: Fields): boolean =>
  apiVersion === "v1" && (kind === "ConfigMap" || kind === "Secret");

function chunksOf(value: object): Buffer[] {
  const bytes = Buffer.from(JSON.stringify(value));
  const count = Math.ceil(bytes.length / MAX_CHUNK_BYTES);
  return Array.from({ length: count }, (_, at) => bytes.subarray(at * MAX_CHUNK_BYTES, (at + 1) * MAX_CHUNK_BYTES));
}

/** Packs and unpacks records. It caches by object identity, which is safe because records are never mutated. */
export class RecordPacker {
  readonly #key: Buffer;
  /** The hashes of an object's chunks, or none for an object that stays in the record. */
  readonly #hashes = new WeakMap<object, string[]>();

  /** Chunks hold secret values and their hashes show in names, so the hashes are keyed. */
  constructor(key: Buffer) {
    this.#key = key;
  }

  pack(record: object): { packed: PackedRecord; chunks: Map<string, ChunkSource> } {
    const parts: PackedRecord["parts"] = [];
    const chunks = new Map<string, ChunkSource>();
    const storeApart = (value: object, path: Path, hashes: string[]): null => {
      parts.push({ path: [...path], chunks: hashes });
      for (const [at, hash] of hashes.entries()) chunks.set(hash, () => chunksOf(value)[at] as Buffer);
      return null;
    };
    const path: Path = [];
    const withoutParts = (value: Fields): unknown => {
      if (isKubeObject(value) || path.at(-1) === "template") {
        const hashes = this.#hashesOf(value);
        return hashes.length > 0 ? storeApart(value, path, hashes) : value;
      }
      let copy: Fields | undefined;
      for (const field of Array.isArray(value) ? value.keys() : Object.keys(value)) {
        const child = value[field];
        if (!isObject(child)) continue;
        path.push(field);
        const rest = withoutParts(child);
        path.pop();
        if (rest === child) continue;
        copy ??= Array.isArray(value) ? Object.assign([], value) : { ...value };
        copy[field] = rest;
      }
      return copy ?? value;
    };
    const rest = withoutParts(record as Fields) as object;
    // Many small things can add up too, such as the log entries that wait while git is down.
    const fits = Buffer.byteLength(JSON.stringify([rest, parts])) <= MAX_CHUNK_BYTES;
    const inline = fits ? rest : storeApart(rest, [], this.#hashChunks(rest));
    return { packed: { record: inline, parts: parts.reverse() }, chunks };
  }

  /** Notes the hashes of a part that was just read, so that saving its record does not hash it again. */
  remember(part: object, hashes: string[]): void {
    this.#hashes.set(part, hashes);
  }

  #hashesOf(value: Fields): string[] {
    let hashes = this.#hashes.get(value);
    if (!hashes) {
      const isApart = isConfig(value) || JSON.stringify(value).length > MAX_INLINE_BYTES;
      hashes = isApart ? this.#hashChunks(value) : [];
      this.#hashes.set(value, hashes);
    }
    return hashes;
  }

  #hashChunks(value: object): string[] {
    return chunksOf(value).map((chunk) =>
      createHmac("sha256", this.#key).update("content ").update(chunk).digest("hex").slice(0, 32),
    );
  }
}

/** Puts the parts back, in place. `readPart` gives the parsed JSON of a part's chunks. */
export async function unpackRecord(
  { record, parts }: PackedRecord,
  readPart: (part: PackedRecord["parts"][number]) => Promise<unknown>,
): Promise<unknown> {
  const root = { record };
  for (const part of parts) {
    const path: Path = ["record", ...part.path];
    const field = path.pop() as string | number;
    const parent = path.reduce<unknown>((value, step) => (isObject(value) ? value[step] : undefined), root);
    if (!isObject(parent) || !Object.hasOwn(parent, field) || parent[field] !== null) {
      throw new IncompleteRecord(`it has no place for its part ${part.path.join(".")}`);
    }
    parent[field] = await readPart(part);
  }
  return root.record;
}
