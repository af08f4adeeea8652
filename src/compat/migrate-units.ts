// The part of `belay migrate` that replaces Flux's and Argo CD's documents with Includes and HelmCharts.

import { deepEqual } from "../base/digest.ts";
import type { Finding } from "../base/problem.ts";
import { fieldsOf, valueAt } from "../base/value.ts";
import { EditableFile } from "../gitedit/editor/editable-file.ts";
import { objectsIn } from "../gitedit/editor/objects.ts";
import type { ResolvedTree } from "../source/files/resolved-tree.ts";
import type { ForeignDocument, Source } from "../source/port.ts";
import type { ParsedDocument } from "../yaml/file.ts";

/** Another tool's document, and the documents that take its place. */
export interface Replacement {
  from: ForeignDocument;
  documents: ParsedDocument[];
}

const describe = ({ value }: ForeignDocument): string =>
  `${valueAt(value, ["kind"])} ${valueAt(value, ["metadata", "name"])}`;

function leftAlone(from: ForeignDocument, reason: string, remedy: string): Finding {
  return { severity: "warning", message: `${describe(from)} is not converted: ${reason}`, remedy, at: from.at };
}

/** A document with secret values is left out, since converting it would show them. */
export function unitReplacements({ units }: Source): { replacements: Replacement[]; findings: Finding[] } {
  const byDocument = new Map<ForeignDocument, ParsedDocument[]>();
  for (const { conversion } of units?.values() ?? []) {
    if (conversion) byDocument.set(conversion.from, [...(byDocument.get(conversion.from) ?? []), conversion.to]);
  }
  const all = [...byDocument].map(([from, documents]) => ({ from, documents }));
  const isSecret = ({ from }: Replacement): boolean => (from.decrypted?.length ?? 0) > 0;
  const findings = all
    .filter(isSecret)
    .map(({ from }) => leftAlone(from, "it holds secret values", "Convert it by hand."));
  return { replacements: all.filter((one) => !isSecret(one)), findings };
}

/** The document's metadata as it is written, if its file holds the same `spec`. */
async function writtenMetadata({ value, at }: ForeignDocument, tree: ResolvedTree): Promise<unknown> {
  const [bytes] = tree.files.has(at.file) ? await tree.read([at.file]) : [];
  const file = Buffer.isBuffer(bytes) ? EditableFile.open(bytes) : undefined;
  const isSame = (written: unknown): boolean =>
    [["kind"], ["metadata", "name"], ["spec"]].every((path) => deepEqual(valueAt(written, path), valueAt(value, path)));
  return valueAt(file && objectsIn(file).find((found) => isSame(found.value))?.value, ["metadata"]);
}

/**
 * Keeps the replacements that can be written. A document that a patch, a variable or a chart has changed would carry
 * that change into a file that other clusters may share. Once every document that deploys something is replaced, those
 * that they referred to are removed.
 */
export async function writableReplacements(
  source: Source,
  all: readonly Replacement[],
  tree: ResolvedTree,
): Promise<{ replacements: Replacement[]; findings: Finding[] }> {
  const replacements: Replacement[] = [];
  const findings: Finding[] = [];
  const seen = new Set<string>();
  const add = async ({ from, documents }: Replacement): Promise<void> => {
    const written = await writtenMetadata(from, tree);
    if (!written) {
      const remedy = "Keep --interpret for it, or convert it by hand from what belay migrate prints.";
      return void findings.push(leftAlone(from, "a patch, a variable or a chart shapes it", remedy));
    }
    // One document may be included several times, in different namespaces.
    if (seen.size === seen.add(`${from.at.file}\0${describe(from)}\0${valueAt(written, ["namespace"])}`).size) return;
    const { namespace, labels, annotations } = fieldsOf(written);
    const placed = documents.map(({ value, at }) => {
      const metadata = { name: valueAt(value, ["metadata", "name"]), namespace, labels, annotations };
      return { at, value: JSON.parse(JSON.stringify({ ...fieldsOf(value), metadata })) };
    });
    replacements.push({ from, documents: placed });
  };
  for (const replacement of all) await add(replacement);
  const isUnit = ({ value }: ForeignDocument): boolean =>
    source.interpreters?.some(({ unitKinds }) => unitKinds.includes(String(valueAt(value, ["kind"])))) ?? false;
  const hasSecret = source.interpreted?.some((one) => isUnit(one) && one.decrypted?.length);
  if (findings.length > 0 || hasSecret) return { replacements, findings };
  for (const from of source.interpreted?.filter((one) => !isUnit(one)) ?? []) await add({ from, documents: [] });
  return { replacements, findings };
}
