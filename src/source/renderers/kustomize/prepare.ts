import type { Finding } from "../../../base/problem.ts";
import { fieldsOf, isFields, scalarsOf, valueAt } from "../../../base/value.ts";
import { decode } from "../../../yaml/encoding.ts";
import { type ParsedDocument, type ParsedFile, type ParseOptions, parseFile } from "../../../yaml/file.ts";
import { toYaml } from "../../../yaml/print.ts";
import { documentsEnvelope, envEnvelope, isEncrypted, isEncryptedEnv, type SopsEnvelope } from "../../sops/format.ts";
import {
  type DecryptionOptions,
  decryptEnvelope,
  type Plaintexts,
  substitutePlaintexts,
  withoutEnvelope,
} from "../../sops/open.ts";
import type { InputRole, KustomizationInputs } from "./inputs.ts";
import { isInline, secretLiterals } from "./references.ts";

/**
 * The inputs as Kustomize gets them. It works on ciphertext, which is replaced in its output,
 * so no plaintext is written to disk and a generated name's hash gives nothing away.
 */
export interface PreparedInputs {
  files: Map<string, Buffer>;
  plaintexts: Map<string, Buffer>;
  /** The documents of the resource files, to tell where an output came from. */
  resources: ParsedDocument[];
  /** Values that must be kept out of messages. */
  secrets: string[];
  findings: Finding[];
}

type Open = (envelope: () => SopsEnvelope) => Promise<Plaintexts>;

function secretValues(document: unknown): string[] {
  const { kind, data, stringData, op, value } = fieldsOf(document);
  const values = kind === "Secret" ? [data, stringData] : op ? [value] : [];
  const inPatch = Array.isArray(document) ? document.flatMap(secretValues) : [];
  return [...[...scalarsOf(values)].map(([scalar]) => String(scalar ?? "")), ...secretLiterals(document), ...inPatch];
}

function secretsIn(bytes: Buffer, role: InputRole, parsed: ParsedFile | undefined): string[] {
  if (!parsed) return [bytes.toString(), ...bytes.toString().split(/^[^=\n]*=/m)];
  // Of a patch that does not parse, nobody can say which words are secret.
  if (role === "file" && parsed.findings.length > 0) return bytes.toString().match(/[\w+/=.-]+/g) ?? [];
  const documents = parsed.documents.map(({ value }) => value);
  const texts =
    role === "kustomization" || role === "plugin" ? [...scalarsOf(documents)].map(([value]) => String(value)) : [];
  return [...documents.flatMap(secretValues), ...texts.filter(isInline)];
}

/** Kustomize must see what an object is called. The rest stays encrypted. */
function withDecryptedIdentity(document: unknown, plaintexts: Plaintexts): string {
  const { apiVersion, kind, metadata, ...rest } = fieldsOf(withoutEnvelope(document));
  return toYaml({
    ...fieldsOf(substitutePlaintexts({ apiVersion, kind, metadata }, plaintexts)),
    ...fieldsOf(substitutePlaintexts(rest, new Map())),
  });
}

/** A whole file for a generator is stood in for by one ciphertext. SOPS keeps a file of no known format under `data`. */
function toPlaceholder(path: string, document: unknown, plaintexts: Plaintexts, staged: PreparedInputs): Buffer {
  const contents = fieldsOf(withoutEnvelope(document));
  if (!/\.(ya?ml|json)$/i.test(path) && typeof contents.data === "string") return Buffer.from(contents.data);
  const standIn = String(valueAt(document, ["sops", "mac"]));
  const plain = fieldsOf(substitutePlaintexts(contents, plaintexts));
  const text = /\.json$/i.test(path) ? `${JSON.stringify(plain, null, "\t")}\n` : toYaml(plain);
  if (plaintexts.size > 0) staged.plaintexts.set(standIn, Buffer.from(text));
  return Buffer.from(standIn);
}

async function prepareEncrypted(path: string, bytes: Buffer, open: Open, staged: PreparedInputs): Promise<Buffer> {
  if (!bytes.includes("ENC[AES256_GCM,")) return bytes;
  const text = bytes.toString();
  if (isEncryptedEnv(text)) {
    await open(() => envEnvelope(text));
    return Buffer.from(text.replace(/^sops_.*\r?\n?/gm, ""));
  }
  const documents = parseFile(path, bytes, { lists: false }).documents.map(({ value }) => value);
  if (!documents.some(isEncrypted)) return bytes;
  const plaintexts = await open(() => documentsEnvelope(bytes));
  const isManifest = documents.every((document) => isFields(document) && document.kind && document.metadata);
  if (!isManifest && documents.length === 1) return toPlaceholder(path, documents[0], plaintexts, staged);
  return Buffer.from(documents.map((document) => withDecryptedIdentity(document, plaintexts)).join("---\n"));
}

/** Kustomize reads neither UTF-16 nor a byte-order mark before JSON. */
function asUtf8(bytes: Buffer): Buffer {
  return Buffer.from(decode(bytes).text);
}

async function prepareFile(
  path: string,
  bytes: Buffer,
  role: InputRole,
  open: Open,
  staged: PreparedInputs,
  options: ParseOptions,
): Promise<void> {
  const parsed = role === "secret" ? undefined : parseFile(path, bytes, options);
  staged.secrets = staged.secrets.concat(secretsIn(bytes, role, parsed));
  if (role === "resource" && parsed) {
    staged.findings.push(...parsed.findings);
    staged.resources.push(...parsed.documents);
  }
  if (role === "plugin" && parsed) {
    // Written out afresh, so that Kustomize reads just the paths that were surveyed.
    const documents = parsed.documents.map(({ value }) => toYaml(fieldsOf(value)));
    staged.files.set(path, await prepareEncrypted(path, Buffer.from(documents.join("---\n")), open, staged));
    return;
  }
  const isYaml = role !== "secret" && role !== "file" && parsed?.findings.length === 0;
  staged.files.set(path, await prepareEncrypted(path, isYaml ? asUtf8(bytes) : bytes, open, staged));
}

export async function prepareInputs(
  { inputs }: KustomizationInputs,
  contents: ReadonlyMap<string, Buffer>,
  options: ParseOptions & DecryptionOptions,
): Promise<PreparedInputs> {
  const staged: PreparedInputs = { files: new Map(), plaintexts: new Map(), resources: [], secrets: [], findings: [] };
  for (const [path, bytes] of contents) {
    const open: Open = async (envelope) => {
      const { plaintexts, findings } = await decryptEnvelope(path, envelope, options);
      for (const [ciphertext, plaintext] of plaintexts) staged.plaintexts.set(ciphertext, plaintext);
      staged.findings.push(...findings);
      return plaintexts;
    };
    await prepareFile(path, bytes, inputs.get(path) ?? "file", open, staged, options);
  }
  return staged;
}

/** Puts the plaintext into a built object. A generator has put its ciphertext into base64, in lines. */
export function decryptBuiltObject(object: unknown, plaintexts: Plaintexts): unknown {
  if (plaintexts.size === 0) return object;
  const revealed = fieldsOf(substitutePlaintexts(object, plaintexts));
  if (revealed.kind !== "Secret" || !isFields(revealed.data)) return revealed;
  const data = Object.entries(revealed.data).map(([key, value]) => {
    const plaintext = plaintexts.get(Buffer.from(String(value), "base64").toString());
    return [key, plaintext?.toString("base64") ?? value];
  });
  return { ...revealed, data: Object.fromEntries(data) };
}

/** Ciphertext that was built into a longer text cannot be replaced, and must not reach the cluster as a value. */
export function containsCiphertext(object: unknown, plaintexts: Plaintexts): boolean {
  if (plaintexts.size === 0) return false;
  const texts = [...scalarsOf(object)].map(([value]) => String(value));
  const data = Object.values(fieldsOf(valueAt(object, ["data"]))).map((value) =>
    Buffer.from(String(value), "base64").toString(),
  );
  return [...texts, ...data].some((text) => text.match(/ENC\[[^\]]*\]/g)?.some((found) => plaintexts.has(found)));
}
