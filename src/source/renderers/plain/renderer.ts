// Reads YAML and JSON files as they are written, decrypting those that SOPS encrypted.
import type { Finding } from "../../../base/problem.ts";
import { fieldsOf, scalarsOf, valueAt } from "../../../base/value.ts";
import { hasYamlExtension } from "../../files/paths.ts";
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

/** Bounds how much text is in memory during a first read. */
const MAX_FILES_AT_ONCE = 1000;

/** Without the key, a document cannot be checked if its name is encrypted, or if it is an encrypted policy. */
function isUnreadable(document: unknown, { isForBelay }: RenderContext): boolean {
  const { apiVersion, kind } = fieldsOf(document);
  const needed = isForBelay(document) ? document : [apiVersion, kind, valueAt(document, ["metadata", "name"])];
  return [...scalarsOf(needed)].some(([value]) => isCiphertext(value));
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
    } = await parseAndDecrypt(file, bytes, context, { keepLines: isForBelay });
    const documents = encrypted ? all.filter(({ value }) => !isUnreadable(value, context)) : all;
    const origin = encrypted ? { via: "sops", root: file, inputs: [file] } : undefined;
    if (!whyNotApplied) return { documents, findings, origin, file };
    const skipped = documents.find(({ value }) => !isForBelay(value) && fieldsOf(value).kind);
    const message = `not applied: ${whyNotApplied}`;
    const notices: Finding[] = skipped ? [{ severity: "notice", message, at: skipped.at }] : [];
    const kept = documents.filter(({ value }) => isForBelay(value));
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
  const batches = files.map(({ path, fingerprint }) => pass.batches.get(path, fingerprint));
  const uncached = [...files.keys()].filter((index) => !batches[index]);
  for (let from = 0; from < uncached.length; from += MAX_FILES_AT_ONCE) {
    pass.signal?.throwIfAborted();
    const indexes = uncached.slice(from, from + MAX_FILES_AT_ONCE);
    const contents = await pass.tree.read(indexes.map((index) => (files[index] as PlainFile).path));
    for (const [position, index] of indexes.entries()) {
      const file = files[index] as PlainFile;
      const batch = await renderFile(file, contents[position] as Buffer, pass);
      batches[index] = pass.batches.set(file.path, file.fingerprint, batch);
    }
  }
  return batches as DocumentBatch[];
}

export const plain: Renderer = { name: "plain", selects: hasYamlExtension, renderFiles };
