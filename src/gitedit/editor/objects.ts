import { deepEqual } from "../../base/digest.ts";
import { fieldsOf, itemsOf, valueAt, withValue } from "../../base/value.ts";
import { type DocumentMember, membersOf } from "../../yaml/file.ts";
import type { EditableFile } from "./editable-file.ts";
import type { NodePosition } from "./position.ts";

/** An object in a file: a document, or an item of a `List`. */
export interface LocatedObject extends Pick<DocumentMember, "value" | "path"> {
  index: number;
  document: NodePosition;
}

export function objectsIn(editable: EditableFile): LocatedObject[] {
  return editable.documents.flatMap((document, index) =>
    membersOf(document.node).map(({ value, path }) => ({ value, path, index, document })),
  );
}

export function locateObject(editable: EditableFile, object: unknown): LocatedObject | undefined {
  return objectsIn(editable).find(({ value }) => deepEqual(value, object));
}

/** Items of a typed list, such as `PodList`, may omit their `apiVersion` and `kind`. An edit must not add those. */
function asWritten(object: unknown, { document, path }: LocatedObject): unknown {
  const { apiVersion: _, kind: __, ...bare } = fieldsOf(object);
  return valueAt(document.node.value, [...path, "kind"]) === undefined ? bare : object;
}

/** The original's text is matched from the document's root, so it is used only if it is nested as deeply as `found`. */
export function withObject(
  editable: EditableFile,
  found: LocatedObject,
  object: unknown,
  original?: LocatedObject,
): EditableFile | undefined {
  const value = withValue(found.document.node.value, found.path, asWritten(object, found));
  return editable.withDocumentValue(found.index, {
    value,
    original: original?.path.length === found.path.length ? original.document : undefined,
  });
}

export function withoutObject(
  editable: EditableFile,
  { document, index, path }: LocatedObject,
): EditableFile | undefined {
  const position = path.at(-1);
  if (typeof position !== "number") return editable.withoutDocument(index);
  const list = path.slice(0, -1);
  const items = itemsOf(valueAt(document.node.value, list)).toSpliced(position, 1);
  return editable.withDocumentValue(index, { value: withValue(document.node.value, list, items) });
}

/** Restores an object from an earlier version of the file, as close as possible to where it was. */
export function withRestoredObject(editable: EditableFile, former: LocatedObject): EditableFile | undefined {
  const { document, index, path, value } = former;
  const [, position] = path;
  if (typeof position !== "number") return editable.withNewDocument(index, { value, original: document });
  const list = editable.documents[index]?.node.value;
  if (path.length > 2 || valueAt(list, ["kind"]) !== valueAt(document.node.value, ["kind"]))
    return editable.withNewDocument(index, { value });
  const items = itemsOf(valueAt(list, ["items"])).toSpliced(position, 0, asWritten(value, former));
  return editable.withDocumentValue(index, { value: withValue(list, ["items"], items), original: document });
}
