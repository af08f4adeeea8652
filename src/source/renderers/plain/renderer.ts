// Reads YAML and JSON files as they are written, decrypting those that SOPS encrypted.
import { digest } from "../../../base/digest.ts";
import type { Finding } from "../../../base/problem.ts";
import { fieldsOf, scalarsOf, valueAt } from "../../../base/value.ts";
import type { ParsedDocument } from "../../../yaml/file.ts";
import { hasYamlExtension } from "../../files/paths.ts";
import { isData } from "../../object-validation.ts";
import { isCiphertext } from "../../sops/format.ts";
import { parseAndDecrypt } from "../../sops/open.ts";
import { type DocumentBatch, toErrorFinding } from "../batch.ts";
import type { RenderContext, Renderer, RenderPass } from "../port.ts";

interface PlainFile {
  /** With symlinks resolved. */
  path: string;
  whyNotApplied: string | undefined;
  fingerprint: string;
}

/** These bound how much text is in memory during a first read. A larger file is read by itself. */
const MAX_FILES_AT_ONCE = 1000;
const MAX_SMALL_FILE_BYTES = 128 * 2 ** 10;

/** Without the key, a document cannot be checked if its name is encrypted, or if it is an encrypted policy. */
function isUnreadable(document: unknown, { isForBelay }: RenderContext): boolean {
  const { apiVersion, kind } = fieldsOf(document);
  const needed = isForBelay(document) ? document : [apiVersion, kind, valueAt(document, ["metadata", "name"])];
  return [...scalarsOf(needed)].some(([value]) => isCiphertext(value));
}

/** A batch stays cached, so it must not keep the content of a document that will be skipped. */
function withoutData(document: ParsedDocument): ParsedDocument {
  return typeof document.value === "object" && isData(document.value) ? { value: {}, at: document.at } : document;
}

async function renderFile(
  { path: file, whyNotApplied }: PlainFile,
  bytes: Buffer | { tooLarge: number },
  context: RenderContext,
): Promise<DocumentBatch> {
  const { isForBelay } = context;
  try {
    const {
      encrypted,
      findings,
      documents: all,
    } = await parseAndDecrypt(file, bytes, context, { keepLines: isForBelay, skipLargeData: true });
    const documents = (encrypted ? all.filter(({ value }) => !isUnreadable(value, context)) : all).map(withoutData);
    const origin = encrypted ? { via: "sops", root: file, inputs: [file] } : undefined;
    if (!whyNotApplied) return { documents, findings, origin, file };
    const counts = (value: unknown): boolean => isForBelay(value) && !context.isInterpreted(value);
    const skipped = documents.find(({ value }) => !counts(value) && fieldsOf(value).kind);
    const message = `not applied: ${whyNotApplied}`;
    const notices: Finding[] = skipped ? [{ severity: "notice", message, at: skipped.at }] : [];
    const kept = documents.filter(({ value }) => counts(value));
    return { documents: kept, findings: [...findings, ...notices], origin, file };
  } catch (error) {
    return { documents: [], findings: [toErrorFinding(error, { file })], file };
  }
}

/** Lists each file once, however many symlinks lead to it. A file is applied if any of its paths is. */
function distinctFiles(pass: RenderPass): PlainFile[] {
  const files = new Map<string, PlainFile>();
  for (const selected of pass.files) {
    const path = pass.tree.realPath(selected);
    const whyNotApplied = pass.whyNotApplied(selected);
    if (whyNotApplied && files.has(path)) continue;
    const fingerprint = (pass.tree.files.get(path)?.id ?? "") + (whyNotApplied ?? "");
    files.set(path, { path, whyNotApplied, fingerprint });
  }
  return [...files.values()];
}

async function renderFiles(pass: RenderPass): Promise<DocumentBatch[]> {
  const files = distinctFiles(pass);
  // What one unit's keys have decrypted is not for a unit that lacks them.
  const scope = pass.ageKeys ? `${digest(pass.ageKeys)}\0` : "";
  const batches = files.map(({ path, fingerprint }) => pass.batches.get(scope + path, fingerprint));
  const uncached = [...files.keys()].filter((index) => !batches[index]);
  for (let from = 0; from < uncached.length; from += MAX_FILES_AT_ONCE) {
    pass.signal?.throwIfAborted();
    const indexes = uncached.slice(from, from + MAX_FILES_AT_ONCE);
    const contents = await pass.tree.read(
      indexes.map((index) => (files[index] as PlainFile).path),
      MAX_SMALL_FILE_BYTES,
    );
    for (const [position, index] of indexes.entries()) {
      const file = files[index] as PlainFile;
      const small = contents[position];
      const [bytes] = Buffer.isBuffer(small) ? [small] : await pass.tree.read([file.path]);
      const batch = await renderFile(file, bytes as Buffer, pass);
      batches[index] = pass.batches.set(scope + file.path, file.fingerprint, batch);
    }
  }
  return batches as DocumentBatch[];
}

export const plain: Renderer = { name: "plain", selects: hasYamlExtension, renderFiles };
