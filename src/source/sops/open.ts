import { type Finding, Problem } from "../../base/problem.ts";
import { differences, fieldsOf, isFields } from "../../base/value.ts";
import { countTokens, formatCount } from "../../yaml/budget.ts";
import { type ParsedDocument, type ParsedFile, type ParseOptions, parseFile } from "../../yaml/file.ts";
import { LIMITS } from "../../yaml/limits.ts";
import type { AgeKeys } from "./decrypt.ts";
import { documentsEnvelope, isEncrypted, isEncryptedComment, type SopsEnvelope } from "./format.ts";

export interface DecryptionOptions extends AgeKeys {
  /** Runs the sops program for a file that no age key opens. It gets the whole environment, to find its keys. */
  useSops?: boolean;
  env?: NodeJS.ProcessEnv;
  signal?: AbortSignal;
  /** With no key file, values stay encrypted and a notice says so. Only for commands that change no cluster. */
  allowEncrypted?: boolean;
}

/** The notice for a file that `allowEncrypted` left encrypted. */
export const NOT_DECRYPTED = "encrypted values and the MAC are not checked without --age-key-file or --sops";

/** Plaintext by its ciphertext. */
export type Plaintexts = ReadonlyMap<string, Buffer>;

export interface DecryptedEnvelope {
  plaintexts: Plaintexts;
  findings: Finding[];
}

/** Undefined if the file may stay encrypted. */
async function plaintextsOf(envelope: SopsEnvelope, options: DecryptionOptions): Promise<Plaintexts | undefined> {
  const { ageKeyFile, ageKeys, useSops, allowEncrypted } = options;
  const isForAge = envelope.wrappedKeys.length > 0;
  const triesAge = isForAge && Boolean(ageKeyFile || ageKeys);
  const byAge = triesAge && (await (await import("./decrypt.ts")).decrypt(envelope, options));
  if (byAge) return byAge;
  if (useSops) return (await import("./program.ts")).decryptWithProgram(envelope, options);
  if (triesAge) {
    throw new Problem("none of Belay's age keys opens the file", {
      remedy: "Add Belay's public key to .sops.yaml, and run sops updatekeys on the file.",
    });
  }
  if (allowEncrypted) return undefined;
  if (isForAge)
    throw new Problem("the file is encrypted, and Belay has no key", { remedy: "Give one with --age-key-file." });
  throw new Problem("the file is not encrypted for an age key", {
    remedy: "Give --sops to open it with the sops program, or add an age recipient with sops updatekeys.",
  });
}

export async function decryptEnvelope(
  file: string,
  envelope: () => SopsEnvelope,
  decryption: DecryptionOptions,
): Promise<DecryptedEnvelope> {
  const at = { file };
  try {
    const plaintexts = await plaintextsOf(envelope(), decryption);
    if (plaintexts) return { plaintexts, findings: [] };
    return { plaintexts: new Map(), findings: [{ severity: "notice", message: NOT_DECRYPTED, at }] };
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    throw new Problem(error.message, { remedy: error.remedy, exitCode: error.exitCode, at });
  }
}

function toNumber(ciphertext: string, text: string): number {
  const value = Number(text);
  const isExact = ciphertext.endsWith("type:float]") ? Number.isFinite(value) : String(value) === text;
  if (isExact) return value;
  throw new Problem("an encrypted number is too large to keep exactly", { remedy: "Quote it, with sops edit." });
}

function toTypedValue(ciphertext: string, bytes: Buffer): unknown {
  if (/type:(int|float)\]$/.test(ciphertext)) return toNumber(ciphertext, bytes.toString());
  return ciphertext.endsWith("type:bool]") ? /^true$/i.test(bytes.toString()) : bytes.toString();
}

/** Replaces each ciphertext whose plaintext is known. SOPS stores a comment in a list as an item, which is dropped. */
export function substitutePlaintexts(value: unknown, plaintexts: Plaintexts): unknown {
  if (Array.isArray(value)) {
    const items = value.filter((item) => !isEncryptedComment(item));
    return items.map((item) => substitutePlaintexts(item, plaintexts));
  }
  if (isFields(value)) {
    return Object.fromEntries(
      Object.entries(value).map(([key, inner]) => [key, substitutePlaintexts(inner, plaintexts)]),
    );
  }
  const bytes = typeof value === "string" ? plaintexts.get(value) : undefined;
  return bytes ? toTypedValue(value as string, bytes) : value;
}

/** Sets `decrypted` to the paths at which a document differs from the same document built with no plaintext. */
export function markDecrypted(document: ParsedDocument, withoutPlaintext: unknown): ParsedDocument {
  const decrypted = [...differences(document.value, withoutPlaintext)];
  return decrypted.length > 0 ? { ...document, decrypted } : document;
}

export function withoutEnvelope(document: unknown): unknown {
  if (!isEncrypted(document)) return document;
  const { sops: _, ...rest } = fieldsOf(document);
  return rest;
}

/** A SOPS file is parsed several times and all at once, so it gets a fraction of the usual limits. */
export function requireDecryptableSize(file: string, bytes: Buffer): void {
  if (bytes.length <= LIMITS.encryptedTokens || !bytes.includes("ENC[AES256_GCM,")) return;
  if (bytes.length <= LIMITS.encryptedBytes && countTokens(bytes.toString("latin1")) <= LIMITS.encryptedTokens) return;
  const limits = `${LIMITS.encryptedBytes / 2 ** 20} MiB or ${formatCount(LIMITS.encryptedTokens)} values and lines`;
  throw new Problem(`the encrypted file has over ${limits}`, { remedy: "Split it.", at: { file } });
}

/** Like `parseFile`, but also decrypts a SOPS file. Throws a Problem when the file cannot be decrypted. */
export async function parseAndDecrypt(
  file: string,
  bytes: Buffer | { tooLarge: number },
  decryption: DecryptionOptions,
  options: ParseOptions = {},
): Promise<ParsedFile & { encrypted: boolean }> {
  if (!("tooLarge" in bytes)) requireDecryptableSize(file, bytes);
  const parsed = parseFile(file, bytes, options);
  const encrypted = parsed.documents.some(({ value }) => isEncrypted(value));
  if (!encrypted || "tooLarge" in bytes) return { documents: parsed.documents, findings: parsed.findings, encrypted };
  if (parsed.findings.length > 0) return { documents: [], findings: parsed.findings, encrypted };
  const { plaintexts, findings } = await decryptEnvelope(file, () => documentsEnvelope(bytes), decryption);
  const parseWith = (known: Plaintexts): ParsedFile => {
    const transform = (document: unknown): unknown => substitutePlaintexts(withoutEnvelope(document), known);
    return parseFile(file, bytes, { ...options, transform });
  };
  const undecrypted = parseWith(new Map()).documents;
  const decrypted = parseWith(plaintexts);
  const documents = decrypted.documents.map((document, index) => markDecrypted(document, undecrypted[index]?.value));
  return { documents, findings: [...findings, ...decrypted.findings], encrypted };
}
