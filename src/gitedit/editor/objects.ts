import { fieldsOf, isEqual, itemsOf, valueAt, withValue } from "../../base/value.ts";
import { type DocumentMember, membersOf } from "../../yaml/file.ts";
import type { EditableFile } from "./editable-file.ts";
import type { NodePosition } from "./position.ts";

/** An object in a file: a document, or an item of a `List`. */
export interface LocatedObject extends Pick<DocumentMember, "value" | "path"> {
  index: number;
  document: NodePosition;
}

export function objectsIn(draft: EditableFile): LocatedObject[] {
  return draft.documents.flatMap((document, index) =>
    membersOf(document.node).map(({ value, path }) => ({ value, path, index, document })),
  );
}

export function locateObject(draft: EditableFile, object: unknown): LocatedObject | undefined {
  return objectsIn(draft).find(({ value }) => isEqual(value, object));
}

/** Items of a typed list take their kind from it, and are to go on doing so. */
function asWritten(object: unknown, { document, path }: LocatedObject): unknown {
  const { apiVersion: _, kind: __, ...bare } = fieldsOf(object);
  return valueAt(document.node.value, [...path, "kind"]) === undefined ? bare : object;
}

/** A donor is looked at from its document's root, so it helps only if it lay as deep as the object does. */
export function withObject(
  draft: EditableFile,
  found: LocatedObject,
  object: unknown,
  donor?: LocatedObject,
): EditableFile | undefined {
  const value = withValue(found.document.node.value, found.path, asWritten(object, found));
  return draft.withDocumentValue(found.index, {
    value,
    donor: donor?.path.length === found.path.length ? donor.document : undefined,
  });
}

export function withoutObject(draft: EditableFile, { document, index, path }: LocatedObject): EditableFile | undefined {
  const position = path.at(-1);
  if (typeof position !== "number") return draft.withoutDocument(index);
  const list = path.slice(0, -1);
  const items = itemsOf(valueAt(document.node.value, list)).toSpliced(position, 1);
  return draft.withDocumentValue(index, { value: withValue(document.node.value, list, items) });
}

/** Puts back an object of another version of the file, as near as can be to where it was. */
export function withRestoredObject(draft: EditableFile, former: LocatedObject): EditableFile | undefined {
  const { document, index, path, value } = former;
  const [, position] = path;
  if (typeof position !== "number") return draft.withNewDocument(index, { value, donor: document });
  const list = draft.documents[index]?.node.value;
  if (path.length > 2 || valueAt(list, ["kind"]) !== valueAt(document.node.value, ["kind"]))
    return draft.withNewDocument(index, { value });
  const items = itemsOf(valueAt(list, ["items"])).toSpliced(position, 0, asWritten(value, former));
  return draft.withDocumentValue(index, { value: withValue(list, ["items"], items), donor: document });
}
