import { Problem } from "../../base/problem.ts";
import { type Fields, fieldsOf, isFields, itemsOf } from "../../base/value.ts";
import { decode } from "../../yaml/encoding.ts";
import { parseDocument, type YamlNode } from "../../yaml/nodes.ts";
import { splitDocuments } from "../../yaml/stream.ts";
import { macTextOf } from "./mac-text.ts";

/** What decryption needs of a SOPS file. */
export interface SopsEnvelope {
  /** Every scalar, as ciphertext or as the text that the MAC covers, with the keys that lead to it. In file order. */
  leaves: { value: string; keys: string[] }[];
  /** The file's text, and its format as the sops program names it. */
  file: { text: string; format: "yaml" | "json" | "dotenv" | "ini" };
  /** The data key, once for each age recipient, armored. Empty if only the sops program can open the file. */
  wrappedKeys: string[];
  mac: string;
  lastModified: string;
  macOnlyEncrypted: boolean;
}

export const CIPHERTEXT = /^ENC\[AES256_GCM,data:([^,]*),iv:([^,]+),tag:([^,]+),type:(\w+)\]$/;

export function macMismatch(): Problem {
  return new Problem("the file was changed after it was encrypted: its MAC does not match", {
    remedy: "Restore it from git, and edit it only through sops.",
  });
}

export function isCiphertext(value: unknown): value is string {
  return typeof value === "string" && CIPHERTEXT.test(value);
}

export function isEncryptedComment(value: unknown): boolean {
  return isCiphertext(value) && value.endsWith("type:comment]");
}

/** A SopsSecret does not count: it must reach the cluster encrypted, where its own operator decrypts it. */
export function isEncrypted(document: unknown): boolean {
  const { sops, kind } = fieldsOf(document);
  return isFields(sops) && isCiphertext(sops.mac) && kind !== "SopsSecret";
}

export function isEncryptedEnv(text: string): boolean {
  return /^sops_mac=ENC\[/m.test(text);
}

function* leavesOf(node: YamlNode, text: string, keys: string[]): Generator<SopsEnvelope["leaves"][number]> {
  if (!node.entries) yield { value: macTextOf(node, text), keys };
  const isList = Array.isArray(node.value);
  // To SOPS, the merge key is a key like any other.
  for (const { key = "<<", node: inner } of node.entries ?? []) {
    if (keys.length > 0 || key !== "sops") yield* leavesOf(inner, text, isList ? keys : [...keys, key]);
  }
}

type EnvelopeContents = Pick<SopsEnvelope, "file" | "leaves">;

function toEnvelope(contents: EnvelopeContents, metadata: Fields, wrappedKeys: unknown[]): SopsEnvelope {
  return {
    ...contents,
    wrappedKeys: wrappedKeys.map(String),
    mac: String(metadata.mac),
    lastModified: String(metadata.lastmodified),
    macOnlyEncrypted: String(metadata.mac_only_encrypted) === "true",
  };
}

/** Reads the envelope of a valid YAML or JSON file. One MAC covers all of the file's documents. */
export function documentsEnvelope(bytes: Buffer): SopsEnvelope {
  const { text } = decode(bytes);
  const documents = splitDocuments(text).flatMap(({ start, end }) => {
    const source = text.slice(start, end);
    const root = parseDocument(source);
    return root ? { root, source } : [];
  });
  const metadata = fieldsOf(fieldsOf(documents.find(({ root }) => isEncrypted(root.value))?.root.value).sops);
  const wrappedKeys = itemsOf(metadata.age).map((recipient) => fieldsOf(recipient).enc);
  const leaves = documents.flatMap(({ root, source }) => [...leavesOf(root, source, [])]);
  return toEnvelope({ file: { text, format: /^\s*\{/.test(text) ? "json" : "yaml" }, leaves }, metadata, wrappedKeys);
}

/** Formats that cannot nest, such as dotenv and INI, store the metadata under flattened names. */
export function flatEnvelope(contents: EnvelopeContents, metadata: Record<string, string>): SopsEnvelope {
  const wrappedKeys = Object.entries(metadata).flatMap(([name, value]) =>
    /^age__list_\d+__map_enc$/.test(name) ? value.replaceAll("\\n", "\n") : [],
  );
  return toEnvelope(contents, metadata, wrappedKeys);
}

export function envEnvelope(text: string): SopsEnvelope {
  const leaves: SopsEnvelope["leaves"] = [];
  const metadata: Record<string, string> = {};
  for (const [, key = "", written = ""] of text.matchAll(/^([^#=\r\n][^=\r\n]*)=(.*)$/gm)) {
    if (key.startsWith("sops_")) metadata[key.slice("sops_".length)] = written;
    else leaves.push({ value: written.replaceAll("\\n", "\n"), keys: [key] });
  }
  for (const [, comment] of text.matchAll(/^#(ENC\[.*)$/gm)) {
    if (comment && isEncryptedComment(comment)) leaves.push({ value: comment, keys: [] });
  }
  return flatEnvelope({ file: { text, format: "dotenv" }, leaves }, metadata);
}

/** A dotenv file without its metadata, as `sops decrypt` prints it. A comment that was not decrypted is left out. */
export function decryptedEnv(entries: string, plaintexts: ReadonlyMap<string, Buffer>): string {
  const lines = entries.split(/\r?\n/).flatMap((line) => {
    const [, lead = "", value = ""] = /^(#|[^=]*=)(.*)$/.exec(line) ?? [];
    const plaintext = plaintexts.get(value)?.toString().replaceAll("\n", "\\n");
    return lead === "" || (plaintext === undefined && isEncryptedComment(value)) ? [] : lead + (plaintext ?? value);
  });
  return lines.map((line) => `${line}\n`).join("");
}

/** The private keys in a text that age-keygen has written. */
export function ageKeysIn(text: string): string[] {
  return text.match(/^AGE-SECRET-KEY-\S+/gm) ?? [];
}
