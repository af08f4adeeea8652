import type { Finding } from "../../../base/problem.ts";
import { fieldsOf, scalarsOf, valueAt } from "../../../base/value.ts";
import { isCiphertext } from "../../sops/format.ts";
import { parseAndDecrypt } from "../../sops/open.ts";
import { catchAsFinding, type DocumentBatch } from "../batch.ts";
import type { RenderContext } from "../port.ts";

export interface PlainFile {
  /** With symlinks resolved. */
  path: string;
  /** Set where only Belay's own documents count: why the file's objects are not applied. */
  whyNotApplied?: string;
}

/** Without the key, nothing can be said of a document whose name is encrypted, or of an encrypted policy. */
function isUnreadable(document: unknown, { isOwn }: RenderContext): boolean {
  const { apiVersion, kind } = fieldsOf(document);
  const needed = isOwn(document) ? document : [apiVersion, kind, valueAt(document, ["metadata", "name"])];
  return [...scalarsOf(needed)].some(([value]) => isCiphertext(value));
}

export function readPlainFile(
  { path, whyNotApplied }: PlainFile,
  bytes: Buffer | { tooLarge: number },
  context: RenderContext,
): Promise<DocumentBatch> {
  const { isOwn } = context;
  return catchAsFinding({ file: path }, async () => {
    const { encrypted, findings, ...parsed } = await parseAndDecrypt(path, bytes, context, { keepLines: isOwn });
    const documents = encrypted
      ? parsed.documents.filter(({ value }) => !isUnreadable(value, context))
      : parsed.documents;
    const origin = encrypted ? { via: "sops" as const, root: path, inputs: [path] } : undefined;
    if (!whyNotApplied) return { documents, findings, origin };
    const left = documents.find(({ value }) => !isOwn(value) && fieldsOf(value).kind);
    const notices: Finding[] = left
      ? [{ severity: "notice", message: `not applied: ${whyNotApplied}`, at: left.at }]
      : [];
    return { documents: documents.filter(({ value }) => isOwn(value)), findings: [...findings, ...notices], origin };
  });
}
