import { isUtf8 } from "node:buffer";
import { Problem } from "../base/problem.ts";

/** `legacy` is any 8-bit code page. Its bytes survive an edit, but the characters that they stand for are unknown. */
export type Encoding = "utf-8" | "utf-8-bom" | "utf-16le" | "utf-16be" | "legacy";

export interface DecodedText {
  /** Without the byte-order mark. */
  text: string;
  encoding: Encoding;
}

export const SAVE_AS_UTF8 = "Save the file as UTF-8.";

function decodeUtf16(bytes: Buffer, encoding: "utf-16le" | "utf-16be"): DecodedText {
  try {
    return { text: new TextDecoder(encoding, { fatal: true }).decode(bytes), encoding };
  } catch {
    throw new Problem("the file starts as UTF-16 but is damaged or cut short", { remedy: SAVE_AS_UTF8 });
  }
}

function decodeByBom(bytes: Buffer): DecodedText {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return decodeUtf16(bytes, "utf-16le");
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return decodeUtf16(bytes, "utf-16be");
  if (!isUtf8(bytes)) return { text: bytes.toString("latin1"), encoding: "legacy" };
  const text = bytes.toString();
  return text.startsWith("\uFEFF") ? { text: text.slice(1), encoding: "utf-8-bom" } : { text, encoding: "utf-8" };
}

/** Decodes by the byte-order mark, as kubectl does. `encode` gives the same bytes back. */
export function decode(bytes: Buffer): DecodedText {
  const decoded = decodeByBom(bytes);
  if (decoded.text.includes("\0")) {
    throw new Problem("the file contains NUL bytes: it is binary, UTF-32, or UTF-16 with no byte-order mark", {
      remedy: SAVE_AS_UTF8,
    });
  }
  return decoded;
}

export function encode({ text, encoding }: DecodedText): Buffer {
  switch (encoding) {
    case "utf-8":
      return Buffer.from(text);
    case "utf-8-bom":
      return Buffer.from(`\uFEFF${text}`);
    case "utf-16le":
      return Buffer.from(`\uFEFF${text}`, "utf16le");
    case "utf-16be":
      return Buffer.from(`\uFEFF${text}`, "utf16le").swap16();
    case "legacy":
      return Buffer.from(text, "latin1");
  }
}
