import type { KubeObject } from "../../base/object.ts";
import { isEqual, valueAt } from "../../base/value.ts";
import type { Tree } from "../../git/port.ts";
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
import { identityOf, ParsedTree } from "./parsed-tree.ts";

/** A commit that may hold the version to go back to. */
export interface BaseCommit {
  parsed: ParsedTree;
  source(): Promise<Source>;
}

/** A Secret's values go into a plain file only from a plain file, so that a revert never publishes one. */
function wouldExposeSecret(object: KubeObject, donor: LocatedObject | undefined): boolean {
  if (donor && isEncrypted(donor.document.node.value)) return true;
  const wasPlain = (field: string): boolean => isEqual(valueAt(donor?.value, [field]), object[field]);
  return object.kind === "Secret" && !(wasPlain("data") && wasPlain("stringData"));
}

/**
 * Edits objects that are simply written in a file, straight to what is expected. No search is needed,
 * and the base only lends its wording. What cannot be done this way is left for the search.
 */
export class DirectEdits {
  readonly changes = new Map<string, Buffer | null>();
  readonly #tip: ParsedTree;
  readonly #bases: readonly BaseCommit[];
  readonly #drafts = new Map<string, EditableFile>();

  constructor(tip: Tree, bases: readonly BaseCommit[]) {
    this.#tip = new ParsedTree(tip);
    this.#bases = bases;
  }

  async applyAll({ expected, tip }: ExpectedState): Promise<void> {
    const gone: [string, KubeObject][] = [];
    for (const [key, object] of expected) {
      const declared = tip.objects.get(key);
      if (!declared && object) gone.push([key, object]);
      else if (declared && !declared.origin) await (object ? this.#change(declared, object) : this.#remove(declared));
    }
    for (const base of gone.length > 0 ? this.#bases : []) await this.#restore(gone, base);
  }

  async #draft(file: string): Promise<EditableFile | undefined> {
    return this.#drafts.get(file) ?? this.#tip.editable(file);
  }

  #save(file: string, draft: EditableFile | undefined): void {
    if (!draft) return;
    this.#drafts.set(file, draft);
    const isNew = this.#bases.every(({ parsed }) => !parsed.tree.files.has(file));
    this.changes.set(file, isNew && objectsIn(draft).length === 0 ? null : draft.bytes());
  }

  async #change({ asRead, at }: DeclaredObject, expected: KubeObject): Promise<void> {
    const draft = await this.#draft(at.file);
    const found = draft && locateObject(draft, asRead);
    const object = inNamespace(expected, asRead.metadata.namespace);
    const donors: LocatedObject[] = [];
    for (const { parsed } of this.#bases) {
      const donor = await parsed.findObject(identityOf(asRead), at.file, this.#tip.tree);
      if (donor) donors.push(donor);
    }
    const donor = donors.find(({ value }) => isEqual(value, object)) ?? donors[0];
    if (draft && found && !wouldExposeSecret(object, donor))
      this.#save(at.file, withObject(draft, found, object, donor));
  }

  async #remove({ asRead, at }: DeclaredObject): Promise<void> {
    const draft = await this.#draft(at.file);
    const found = draft && locateObject(draft, asRead);
    if (draft && found) this.#save(at.file, withoutObject(draft, found));
  }

  /** Takes from `gone` the objects that this base has, and puts them back in their order there. */
  async #restore(gone: [string, KubeObject][], { parsed, source }: BaseCommit): Promise<void> {
    for (const [key, { object, asRead, at, origin }] of (await source()).objects) {
      const index = gone.findIndex(([goneKey, expected]) => goneKey === key && isEqual(object, expected));
      const before = index < 0 || origin ? undefined : await parsed.editable(at.file);
      const former = before && locateObject(before, asRead);
      if (!before || !former) continue;
      gone.splice(index, 1);
      const draft = await this.#draft(at.file);
      if (!draft && this.#tip.tree.files.has(at.file)) continue;
      if (draft?.documents.some(({ node }) => isEncrypted(node.value))) continue;
      this.#save(at.file, draft ? withRestoredObject(draft, former) : withOnlyObject(before, asRead));
    }
  }
}

/** A deleted file, with just this one of its objects. */
function withOnlyObject(file: EditableFile, object: KubeObject): EditableFile | undefined {
  let draft: EditableFile | undefined = file;
  for (const other of objectsIn(file).reverse()) {
    const found: LocatedObject | undefined = isEqual(other.value, object)
      ? undefined
      : draft && locateObject(draft, other.value);
    if (draft && found) draft = withoutObject(draft, found);
  }
  return draft;
}
