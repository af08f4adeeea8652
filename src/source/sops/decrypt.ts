import { createDecipheriv, createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { armor, Decrypter } from "age-encryption";
import { Problem } from "../../base/problem.ts";
import { ageKeysIn, CIPHERTEXT, isCiphertext, isEncryptedComment, macMismatch, type SopsEnvelope } from "./format.ts";

export interface AgeKeys {
  ageKeyFile?: string;
  /** More keys, from a Secret in the cluster. */
  ageKeys?: readonly string[];
}

function addKeys(decrypter: Decrypter, keys: readonly string[], damaged: () => Problem): void {
  try {
    for (const key of keys) decrypter.addIdentity(key);
  } catch {
    // The library's message would quote the key.
    throw damaged();
  }
}

/** Runs for each file, so that a rotated key takes effect. Exit code 2 says that the commit is not to blame. */
async function addKeyFile(decrypter: Decrypter, keyFile: string): Promise<void> {
  const unusable = (why: string): Problem =>
    new Problem(`the age key file ${keyFile} ${why}`, { remedy: "Give a file made by age-keygen.", exitCode: 2 });
  const text = await readFile(keyFile, "utf8").catch(({ code }: NodeJS.ErrnoException) => {
    throw unusable(`cannot be read (${code})`);
  });
  const keys = ageKeysIn(text);
  if (keys.length === 0) throw unusable("holds no key");
  addKeys(decrypter, keys, () => unusable("holds a damaged key"));
}

async function dataKeyOf(
  { wrappedKeys }: SopsEnvelope,
  { ageKeyFile, ageKeys = [] }: AgeKeys,
): Promise<Uint8Array | undefined> {
  const decrypter = new Decrypter();
  if (ageKeyFile) await addKeyFile(decrypter, ageKeyFile);
  const remedy = "Create the Secret from a file made by age-keygen.";
  addKeys(decrypter, ageKeys, () => new Problem("the Secret of decryption.secretRef holds a damaged key", { remedy }));
  for (const wrapped of wrappedKeys) {
    try {
      return await decrypter.decrypt(armor.decode(wrapped));
    } catch {
      // This copy is for another recipient.
    }
  }
  return undefined;
}

function decryptValue(ciphertext: string, dataKey: Uint8Array, context: string): Buffer | undefined {
  const [, data = "", iv = "", tag = ""] = CIPHERTEXT.exec(ciphertext) ?? [];
  try {
    const decipher = createDecipheriv("aes-256-gcm", dataKey, Buffer.from(iv, "base64"), { authTagLength: 16 });
    decipher.setAuthTag(Buffer.from(tag, "base64")).setAAD(Buffer.from(context));
    return Buffer.concat([decipher.update(data, "base64"), decipher.final()]);
  } catch {
    return undefined;
  }
}

/**
 * Returns the plaintext of each ciphertext in a file, the MAC included, or undefined if no age key opens it. Throws
 * unless the file's MAC matches.
 */
export async function decrypt(envelope: SopsEnvelope, ownKeys: AgeKeys): Promise<Map<string, Buffer> | undefined> {
  const dataKey = await dataKeyOf(envelope, ownKeys);
  if (!dataKey) return undefined;
  const plaintexts = new Map<string, Buffer>();
  const mac = createHash("sha512");
  if (envelope.macOnlyEncrypted) mac.update(createHash("sha256").update("sops").digest());
  for (const { value, keys } of envelope.leaves) {
    if (!isCiphertext(value)) {
      if (!envelope.macOnlyEncrypted) mac.update(value);
      continue;
    }
    const bytes = decryptValue(value, dataKey, `${keys.join(":")}:`);
    if (bytes) plaintexts.set(value, bytes);
    // The MAC does not cover comments, and SOPS too accepts one that it cannot decrypt.
    if (isEncryptedComment(value)) continue;
    if (!bytes) throw macMismatch();
    mac.update(bytes);
  }
  const recorded = decryptValue(envelope.mac, dataKey, envelope.lastModified);
  if (recorded?.toString() !== mac.digest("hex").toUpperCase()) throw macMismatch();
  return plaintexts.set(envelope.mac, recorded);
}
