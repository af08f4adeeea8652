import { Problem } from "../../base/problem.ts";
import { childOf, parentFoldersOf } from "../../source/files/paths.ts";
import { type DecodedText, decode, encode } from "../../yaml/encoding.ts";
import { alignItems, type IndexPair } from "../editor/align.ts";
import type { EditableFile } from "../editor/editable-file.ts";
import type { NodePosition } from "../editor/position.ts";
import { identityOf, type ParsedTree, STRUCTURED } from "./parsed-tree.ts";
import { partialUndo, type ShouldUndo, undoInText } from "./partial-undo.ts";

/** The edits made to one file since the base, of which any set can be undone. */
export interface FileUndo {
  path: string;
  /**
   * `parts` are single edits. `whole` takes the base's bytes, for a file whose every byte counts or that cannot be
   * edited in parts. `presence` brings back a deleted file or removes an added one.
   */
  kind: "parts" | "whole" | "presence";
  /** The file with the chosen edits undone: null for no file, and undefined for no change. */
  undo(undoes: ShouldUndo): Buffer | null | undefined;
}

/** The ids of a file's edits. */
export function editIdsOf({ undo }: FileUndo): string[] {
  const ids: string[] = [];
  undo((id) => ids.push(id) < 0);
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
  const undo: FileUndo["undo"] = (undoes) => {
    const text = undoInText(now.text, before.text, undoes, `text:${path}`);
    return text === now.text ? undefined : encode({ ...now, text });
  };
  return { path, kind: "parts", undo };
}

/** Each document with its earlier self, from this file or another. */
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
  const undo: FileUndo["undo"] = (undoes) => {
    let draft: EditableFile | undefined = now;
    let position = now.documents.length;
    // From the end, so that indexes hold.
    for (const [pair, [index, donor]] of [...pairs.entries()].reverse()) {
      const id = `documents:${path}:${pair}`;
      const present = now.documents[index ?? -1]?.node.value;
      position = index ?? position;
      if (index === undefined)
        draft = undoes(id) ? draft?.withNewDocument(position, { value: donor?.node.value, donor }) : draft;
      else if (donor)
        draft = draft?.withDocumentValue(index, { value: partialUndo(present, donor.node.value, undoes, id), donor });
      // A file's only document goes by taking the file off its kustomization.
      else if (pairs.length > 1 && undoes(id)) draft = draft?.withoutDocument(index);
    }
    return draft === now ? undefined : draft?.bytes();
  };
  return { path, kind: "parts", undo };
}

async function partsUndo(path: string, now: Buffer, tip: ParsedTree, base: ParsedTree): Promise<FileUndo | undefined> {
  const before = await base.bytes(path);
  const [text, former] = [tryDecode(now), before && tryDecode(before)];
  // One MAC covers all of a SOPS file.
  if (!text || [text, former].some((decoded) => decoded?.text.includes("ENC[AES256_GCM,"))) return undefined;
  const isTemplate = path.includes("templates/") && isInChart(path, tip);
  const draft = STRUCTURED.test(path) && !isTemplate ? await tip.editable(path) : undefined;
  if (draft && draft.documents.length > 0) return documentsUndo(path, draft, tip, base);
  return former && textUndo(path, text, former);
}

function isInChart(path: string, { tree }: ParsedTree): boolean {
  return [...parentFoldersOf(path)].some((folder) => tree.files.has(childOf(folder, "Chart.yaml")));
}

/** The ways to undo what was done to a file. `standsAlone` is for a file that counts without being listed anywhere. */
export async function findFileUndos(
  path: string,
  tip: ParsedTree,
  base: ParsedTree,
  standsAlone: boolean,
): Promise<FileUndo[]> {
  const [now, before] = [await tip.bytes(path), await base.bytes(path)];
  const whole = (kind: FileUndo["kind"], bytes: Buffer | null): FileUndo => ({
    path,
    kind,
    undo: (undoes) => (undoes(`${kind}:${path}`) ? bytes : undefined),
  });
  if (!now) return before && !tip.tree.files.has(path) ? [whole("presence", before)] : [];
  const parts = await partsUndo(path, now, tip, base);
  const undos = parts ? [parts] : [];
  if (before) undos.push(whole("whole", before));
  else if (standsAlone || isInChart(path, tip)) undos.push(whole("presence", null));
  return undos;
}
