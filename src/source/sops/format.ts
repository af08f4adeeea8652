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
  /** The data key, once for each age recipient, armored. */
  wrappedKeys: string[];
  mac: string;
  lastModified: string;
  macOnlyEncrypted: boolean;
}

export const CIPHERTEXT = /^ENC\[AES256_GCM,data:([^,]*),iv:([^,]+),tag:([^,]+),type:(\w+)\]$/;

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

function toEnvelope(leaves: SopsEnvelope["leaves"], metadata: Fields, wrappedKeys: unknown[]): SopsEnvelope {
  if (wrappedKeys.length === 0) {
    throw new Problem("the file is not encrypted for an age key", {
      remedy: "Add an age recipient with sops updatekeys. Other kinds of key, and key groups, are not supported.",
    });
  }
  return {
    leaves,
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
  return toEnvelope(leaves, metadata, wrappedKeys);
}

/** Formats that cannot nest, such as dotenv and INI, store the metadata under flattened names. */
export function flatEnvelope(leaves: SopsEnvelope["leaves"], metadata: Record<string, string>): SopsEnvelope {
  const wrappedKeys = Object.entries(metadata).flatMap(([name, value]) =>
    /^age__list_\d+__map_enc$/.test(name) ? value.replaceAll("\\n", "\n") : [],
  );
  return toEnvelope(leaves, metadata, wrappedKeys);
}

export function envEnvelope(text: string): SopsEnvelope {
  const leaves: SopsEnvelope["leaves"] = [];
  const metadata: Record<string, string> = {};
  for (const [, key = "", written = ""] of text.matchAll(/^([^#=\r\n][^=\r\n]*)=(.*)$/gm)) {
    if (key.startsWith("sops_")) metadata[key.slice("sops_".length)] = written;
    else leaves.push({ value: written.replaceAll("\\n", "\n"), keys: [key] });
  }
  return flatEnvelope(leaves, metadata);
}
