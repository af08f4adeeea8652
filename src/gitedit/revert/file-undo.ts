import { Problem } from "../../base/problem.ts";
import { type DecodedText, decode, encode } from "../../yaml/encoding.ts";
import { alignItems, type IndexPair } from "../editor/align.ts";
import type { EditableFile } from "../editor/editable-file.ts";
import type { NodePosition } from "../editor/position.ts";
import { identityOf, type ParsedTree } from "./parsed-tree.ts";
import { partialUndo, type ShouldUndo, undoInText } from "./partial-undo.ts";

/** The edits made to one file since the base commit. Any subset of them can be undone. */
export interface FileUndo {
  path: string;
  /**
   * `parts` undoes single edits. `whole` restores the base's bytes, for a file in which every byte matters or that
   * cannot be edited in parts. `presence` restores a deleted file or removes an added one.
   */
  kind: "parts" | "whole" | "presence";
  /** The file with the chosen edits undone: null for no file, and undefined for no change. */
  undo(shouldUndo: ShouldUndo): Buffer | null | undefined;
}

/** Lists a file's edits, by running `undo` and declining each one. */
export function editIdsOf({ undo }: FileUndo): string[] {
  const ids: string[] = [];
  undo((id) => {
    ids.push(id);
    return false;
  });
  return ids;
}

function tryDecode(bytes: Buffer): DecodedText | undefined {
  try {
    return decode(bytes);
  } catch (error) {
    if (error instanceof Problem) return undefined;
    throw error;
  }
}

function textUndo(path: string, now: DecodedText, before: DecodedText): FileUndo {
  const undo: FileUndo["undo"] = (shouldUndo) => {
    const text = undoInText(now.text, before.text, shouldUndo, `text:${path}`);
    return text === now.text ? undefined : encode({ ...now, text });
  };
  return { path, kind: "parts", undo };
}

/** Pairs the index of each document with its version in the base commit, which may have been in another file. */
async function pairDocuments(
  path: string,
  now: EditableFile,
  tip: ParsedTree,
  base: ParsedTree,
): Promise<[number | undefined, NodePosition | undefined][]> {
  const before = (await base.editable(path))?.documents ?? [];
  const names = (documents: NodePosition[]): unknown[] =>
    documents.map(({ node }) => ({ name: identityOf(node.value) ?? "" }));
  const pairs: IndexPair[] = alignItems(names(now.documents), names(before));
  const paired: [number | undefined, NodePosition | undefined][] = [];
  for (const [left, right] of pairs) {
    const present = now.documents[left ?? -1];
    const former = before[right ?? -1];
    const isMoved = present ? undefined : await tip.findObject(identityOf(former?.node.value), path, base.tree);
    const moved = former ? undefined : await base.findObject(identityOf(present?.node.value), path, tip.tree);
    if (!isMoved) paired.push([left, former ?? (moved?.path.length === 0 ? moved.document : undefined)]);
  }
  return paired;
}

async function documentsUndo(path: string, now: EditableFile, tip: ParsedTree, base: ParsedTree): Promise<FileUndo> {
  const pairs = await pairDocuments(path, now, tip, base);
  const undo: FileUndo["undo"] = (shouldUndo) => {
    let editable: EditableFile | undefined = now;
    let position = now.documents.length;
    // Going backwards keeps the remaining indexes valid.
    for (const [pair, [index, original]] of [...pairs.entries()].reverse()) {
      const id = `documents:${path}:${pair}`;
      const present = now.documents[index ?? -1]?.node.value;
      position = index ?? position;
      if (index === undefined)
        editable = shouldUndo(id)
          ? editable?.withNewDocument(position, { value: original?.node.value, original })
          : editable;
      else if (original)
        editable = editable?.withDocumentValue(index, {
          value: partialUndo(present, original.node.value, shouldUndo, id),
          original,
        });
      // A file's only document is not removed here. It disappears when the edit that listed the file is undone.
      else if (pairs.length > 1 && shouldUndo(id)) editable = editable?.withoutDocument(index);
    }
    return editable === now ? undefined : editable?.bytes();
  };
  return { path, kind: "parts", undo };
}

async function partsUndo(path: string, now: Buffer, tip: ParsedTree, base: ParsedTree): Promise<FileUndo | undefined> {
  const before = await base.bytes(path);
  const [text, former] = [tryDecode(now), before && tryDecode(before)];
  // One MAC covers a whole SOPS file, so it cannot be edited in parts.
  if (!text || [text, former].some((decoded) => decoded?.text.includes("ENC[AES256_GCM,"))) return undefined;
  const { isYaml, isTemplate } = tip.traitsOf(path);
  const editable = isYaml && !isTemplate ? await tip.editable(path) : undefined;
  if (editable && editable.documents.length > 0) return documentsUndo(path, editable, tip, base);
  return former && textUndo(path, text, former);
}

/** The ways to undo the changes to a file. `isImplicit` marks a file that takes effect without being listed. */
export async function findFileUndos(
  path: string,
  tip: ParsedTree,
  base: ParsedTree,
  isImplicit: boolean,
): Promise<FileUndo[]> {
  const [now, before] = [await tip.bytes(path), await base.bytes(path)];
  const whole = (kind: FileUndo["kind"], bytes: Buffer | null): FileUndo => ({
    path,
    kind,
    undo: (shouldUndo) => (shouldUndo(`${kind}:${path}`) ? bytes : undefined),
  });
  if (!now) return before && !tip.tree.files.has(path) ? [whole("presence", before)] : [];
  const parts = await partsUndo(path, now, tip, base);
  const undos = parts ? [parts] : [];
  if (before) undos.push(whole("whole", before));
  else if (isImplicit || tip.traitsOf(path).isImplicit) undos.push(whole("presence", null));
  return undos;
}
