import { deepEqual } from "../../base/digest.ts";
import type { KubeObject } from "../../base/object.ts";
import { valueAt } from "../../base/value.ts";
import type { DeclaredObject, Source } from "../../source/port.ts";
import { inNamespace } from "../../source/scope.ts";
import { isEncrypted } from "../../source/sops/format.ts";
import type { EditableFile } from "../editor/editable-file.ts";
import {
  type LocatedObject,
  locateObject,
  objectsIn,
  withObject,
  withoutObject,
  withRestoredObject,
} from "../editor/objects.ts";
import type { ExpectedState } from "./expected-state.ts";
import { identityOf, type ParsedTree } from "./parsed-tree.ts";

/** A commit that may hold the version to go back to. */
export interface BaseCommit {
  parsed: ParsedTree;
  source(): Promise<Source>;
}

/** A revert must never publish a secret, so it writes a Secret's values unencrypted only if they were so before. */
function wouldExposeSecret(object: KubeObject, original: LocatedObject | undefined): boolean {
  if (original && isEncrypted(original.document.node.value)) return true;
  const wasPlain = (field: string): boolean => deepEqual(valueAt(original?.value, [field]), object[field]);
  return object.kind === "Secret" && !(wasPlain("data") && wasPlain("stringData"));
}

/**
 * Edits the objects that are simply written in a file, directly to their expected values. The base commits supply
 * only the original formatting. Whatever cannot be edited in this way is left to `searchForUndo`.
 */
export class DirectEdits {
  readonly changes = new Map<string, Buffer | null>();
  readonly #tip: ParsedTree;
  readonly #bases: readonly BaseCommit[];
  readonly #editables = new Map<string, EditableFile>();

  constructor(tip: ParsedTree, bases: readonly BaseCommit[]) {
    this.#tip = tip;
    this.#bases = bases;
  }

  async applyAll({ expected, tip }: ExpectedState): Promise<void> {
    const deleted: [string, KubeObject][] = [];
    for (const [key, object] of expected) {
      const declared = tip.objects.get(key);
      if (!declared && object) deleted.push([key, object]);
      else if (declared && !declared.origin) await (object ? this.#change(declared, object) : this.#remove(declared));
    }
    for (const base of deleted.length > 0 ? this.#bases : []) await this.#restore(deleted, base);
  }

  async #editable(file: string): Promise<EditableFile | undefined> {
    return this.#editables.get(file) ?? this.#tip.editable(file);
  }

  #save(file: string, editable: EditableFile | undefined): void {
    if (!editable) return;
    this.#editables.set(file, editable);
    const isNew = this.#bases.every(({ parsed }) => !parsed.tree.files.has(file));
    this.changes.set(file, isNew && objectsIn(editable).length === 0 ? null : editable.bytes());
  }

  async #change({ asRead, at }: DeclaredObject, expected: KubeObject): Promise<void> {
    const editable = await this.#editable(at.file);
    const found = editable && locateObject(editable, asRead);
    const object = inNamespace(expected, asRead.metadata.namespace);
    const originals: LocatedObject[] = [];
    for (const { parsed } of this.#bases) {
      const original = await parsed.findObject(identityOf(asRead), at.file, this.#tip.tree);
      if (original) originals.push(original);
    }
    const original = originals.find(({ value }) => deepEqual(value, object)) ?? originals[0];
    if (editable && found && !wouldExposeSecret(object, original))
      this.#save(at.file, withObject(editable, found, object, original));
  }

  async #remove({ asRead, at }: DeclaredObject): Promise<void> {
    const editable = await this.#editable(at.file);
    const found = editable && locateObject(editable, asRead);
    if (editable && found) this.#save(at.file, withoutObject(editable, found));
  }

  /** Restores the deleted objects that this base has, in their original order, and removes them from `deleted`. */
  async #restore(deleted: [string, KubeObject][], { parsed, source }: BaseCommit): Promise<void> {
    for (const [key, { object, asRead, at, origin }] of (await source()).objects) {
      const index = deleted.findIndex(([deletedKey, expected]) => deletedKey === key && deepEqual(object, expected));
      const before = index < 0 || origin ? undefined : await parsed.editable(at.file);
      const former = before && locateObject(before, asRead);
      if (!before || !former) continue;
      deleted.splice(index, 1);
      const editable = await this.#editable(at.file);
      if (!editable && this.#tip.tree.files.has(at.file)) continue;
      if (editable?.documents.some(({ node }) => isEncrypted(node.value))) continue;
      this.#save(at.file, editable ? withRestoredObject(editable, former) : withOnlyObject(before, asRead));
    }
  }
}

/** The content for restoring a deleted file with only one of its objects. */
function withOnlyObject(file: EditableFile, object: KubeObject): EditableFile | undefined {
  let editable: EditableFile | undefined = file;
  for (const other of objectsIn(file).reverse()) {
    const found: LocatedObject | undefined = deepEqual(other.value, object)
      ? undefined
      : editable && locateObject(editable, other.value);
    if (editable && found) editable = withoutObject(editable, found);
  }
  return editable;
}
