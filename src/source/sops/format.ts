import { Problem } from "../../base/problem.ts";
import { type Fields, fieldsOf, isFields, itemsOf } from "../../base/value.ts";
import { decode } from "../../yaml/encoding.ts";
import { parseDocument, type YamlNode } from "../../yaml/nodes.ts";
import { splitDocuments } from "../../yaml/stream.ts";

/** What decryption needs of a SOPS file. */
export interface SopsEnvelope {
  /** Every scalar with the keys that lead to it, in file order, which is the order that the MAC covers. */
  leaves: { value: unknown; keys: string[] }[];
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

/** A SopsSecret does not count: it must reach the cluster encrypted, where its own operator decrypts it. */
export function isEncrypted(document: unknown): boolean {
  const { sops, kind } = fieldsOf(document);
  return isFields(sops) && isCiphertext(sops.mac) && kind !== "SopsSecret";
}

export function isEncryptedEnv(text: string): boolean {
  return /^sops_mac=ENC\[/m.test(text);
}

function* leavesOf(node: YamlNode, keys: string[]): Generator<SopsEnvelope["leaves"][number]> {
  if (!node.entries) yield { value: node.value, keys };
  for (const { key, node: inner } of node.entries ?? []) {
    if (keys.length > 0 || key !== "sops") yield* leavesOf(inner, key === undefined ? keys : [...keys, key]);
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
  const roots = splitDocuments(text).flatMap(({ start, end }) => parseDocument(text.slice(start, end)) ?? []);
  const metadata = fieldsOf(fieldsOf(roots.find(({ value }) => isEncrypted(value))?.value).sops);
  const wrappedKeys = itemsOf(metadata.age).map((recipient) => fieldsOf(recipient).enc);
  const leaves = roots.flatMap((root) => [...leavesOf(root, [])]);
  return toEnvelope(leaves, metadata, wrappedKeys);
}

export function envEnvelope(text: string): SopsEnvelope {
  const leaves: SopsEnvelope["leaves"] = [];
  const metadata: Fields = {};
  const wrappedKeys: string[] = [];
  for (const [, key = "", written = ""] of text.matchAll(/^([^#=\r\n][^=\r\n]*)=(.*)$/gm)) {
    const value = written.replaceAll("\\n", "\n");
    if (/^sops_age__list_\d+__map_enc$/.test(key)) wrappedKeys.push(value);
    else if (key.startsWith("sops_")) metadata[key.slice("sops_".length)] = value;
    else leaves.push({ value, keys: [key] });
  }
  return toEnvelope(leaves, metadata, wrappedKeys);
}
