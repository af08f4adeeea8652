// Edits files for `belay migrate --write`: each document of another tool is replaced by the documents it converts to.

import { deepEqual } from "../base/digest.ts";
import { describeRef, refOf } from "../base/object.ts";
import { Problem, type SourceLocation } from "../base/problem.ts";
import { valueAt, withValue } from "../base/value.ts";
import { EditableFile } from "../gitedit/editor/editable-file.ts";
import { type LocatedObject, objectsIn, withObject, withoutObject } from "../gitedit/editor/objects.ts";
import type { ResolvedTree } from "../source/files/resolved-tree.ts";
import type { Source } from "../source/port.ts";
import type { Conversion } from "./conversion.ts";
import type { Replacement } from "./migrate-units.ts";

const MANUAL_REMEDY = "Run it without --write, and copy the output into your files.";

function cannotEdit(what: string, at: SourceLocation): Problem {
  return new Problem(`${what} cannot be rewritten in its file`, { remedy: MANUAL_REMEDY, at });
}

/** Finds the object in a file. A kustomization may have set its namespace, so a match by kind and name is enough. */
function find(draft: EditableFile, object: unknown): LocatedObject | undefined {
  const isSameAt = (value: unknown, ...path: string[]): boolean => valueAt(value, path) === valueAt(object, path);
  const sameName = objectsIn(draft).filter(
    ({ value }) => isSameAt(value, "kind") && isSameAt(value, "metadata", "name"),
  );
  const found = sameName.find(({ value }) => isSameAt(value, "metadata", "namespace")) ?? sameName[0];
  return valueAt(found?.value, ["sops"]) === undefined ? found : undefined;
}

function replaceDocument(draft: EditableFile, { from, documents }: Replacement): EditableFile | undefined {
  const found = find(draft, from.value);
  const withAdded = documents.reduce<EditableFile | undefined>(
    (next, { value }, count) => found && next?.withNewDocument(found.index + 1 + count, { value }),
    draft,
  );
  const old = found && withAdded && find(withAdded, from.value);
  return old && withoutObject(withAdded, old);
}

/** The new content of each file that changes, or null for one that is left empty. */
export async function rewriteFiles(
  view: ResolvedTree,
  source: Source,
  conversions: (Replacement & Partial<Pick<Conversion, "edits">>)[],
): Promise<Map<string, Buffer | null>> {
  const drafts = new Map<string, EditableFile>();
  const change = async (
    what: string,
    at: SourceLocation,
    inputs: readonly string[],
    edit: (draft: EditableFile) => EditableFile | undefined,
  ): Promise<void> => {
    for (const file of new Set([at.file, ...inputs])) {
      const [bytes] = drafts.has(file) ? [] : await view.read([file]);
      const draft = Buffer.isBuffer(bytes) ? EditableFile.open(bytes) : drafts.get(file);
      const edited = draft && edit(draft);
      if (edited) return void drafts.set(file, edited);
    }
    throw cannotEdit(what, at);
  };
  for (const conversion of conversions) {
    const { from, edits = [] } = conversion;
    const [kind, name] = [valueAt(from.value, ["kind"]), valueAt(from.value, ["metadata", "name"])];
    await change(`${kind} ${name}`, from.at, from.inputs, (draft) => replaceDocument(draft, conversion));
    for (const { key, path, value } of edits) {
      const declared = source.objects.get(key);
      if (!declared) continue;
      await change(describeRef(refOf(declared.object)), declared.at, declared.origin?.inputs ?? [], (draft) => {
        const found = find(draft, declared.object);
        return found && withObject(draft, found, withValue(found.value, path, value));
      });
    }
  }
  // A file that is left empty is kept if a kustomization may list it, since the build would fail without it.
  const listed = conversions.some(({ from }) => from.inputs.length > 1);
  return new Map(
    [...drafts].map(([file, draft]) => [file, draft.documents.length > 0 || listed ? draft.bytes() : null]),
  );
}

function contentOf({ objects, policies, providers, channels }: Source): unknown {
  const specs = (documents: Source["providers" | "channels"]): object =>
    Object.fromEntries([...documents].map(([name, { spec }]) => [name, spec]));
  const declared = [...objects].map(([key, { object }]) => [key, object]);
  return [Object.fromEntries(declared), Object.fromEntries(policies), specs(providers), specs(channels)];
}

/**
 * Throws unless the rewritten files render to exactly what the conversion produced. They can differ if, for example, an
 * overlay patches the original document.
 */
export function verifyRewrite(converted: Source, rewritten: Source): void {
  const error = rewritten.findings.find(({ severity }) => severity === "error");
  if (!error && deepEqual(contentOf(converted), contentOf(rewritten))) return;
  const cause = error?.message ?? "a kustomization or chart would change what is written";
  throw new Problem(`nothing was written: ${cause}`, { remedy: MANUAL_REMEDY, at: error?.at });
}
