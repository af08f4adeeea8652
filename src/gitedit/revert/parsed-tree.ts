import { valueAt } from "../../base/value.ts";
import type { Tree } from "../../git/port.ts";
import { LIMITS } from "../../yaml/limits.ts";
import { EditableFile } from "../editor/editable-file.ts";
import { type LocatedObject, objectsIn } from "../editor/objects.ts";

export const STRUCTURED = /\.(ya?ml|json)$|(^|\/)Kustomization$/i;

/** What a document is called. Values files and kustomizations have no name. */
export function identityOf(value: unknown): string | undefined {
  const [kind, name] = [valueAt(value, ["kind"]), valueAt(value, ["metadata", "name"])];
  return kind && name ? `${kind}/${valueAt(value, ["metadata", "namespace"]) ?? ""}/${name}` : undefined;
}

/** The files of a tree, each read and parsed at most once. */
export class ParsedTree {
  readonly tree: Tree;
  readonly #bytes = new Map<string, Buffer | undefined>();
  readonly #drafts = new Map<string, EditableFile | undefined>();

  constructor(tree: Tree) {
    this.tree = tree;
  }

  /** Undefined for a path that is missing, a symlink or too large. */
  async bytes(path: string): Promise<Buffer | undefined> {
    await this.#load([path]);
    return this.#bytes.get(path);
  }

  async #load(paths: string[]): Promise<void> {
    const isFile = (path: string): boolean => (this.tree.files.get(path)?.mode ?? "symlink") !== "symlink";
    const missing = paths.filter((path) => isFile(path) && !this.#bytes.has(path));
    const contents = missing.length > 0 ? await this.tree.read(missing, LIMITS.fileBytes) : [];
    for (const [index, bytes] of contents.entries()) {
      this.#bytes.set(missing[index] as string, Buffer.isBuffer(bytes) ? bytes : undefined);
    }
  }

  async editable(path: string): Promise<EditableFile | undefined> {
    if (!this.#drafts.has(path)) {
      const bytes = await this.bytes(path);
      this.#drafts.set(path, bytes && EditableFile.open(bytes));
    }
    return this.#drafts.get(path);
  }

  differs(path: string, other: Tree): boolean {
    return this.tree.files.get(path)?.id !== other.files.get(path)?.id;
  }

  /** The object of this name: in the same file, or else in any that it may have been moved from since. */
  async findObject(identity: string | undefined, path: string, since: Tree): Promise<LocatedObject | undefined> {
    const search = async (file: string): Promise<LocatedObject | undefined> => {
      const draft = await this.editable(file);
      return draft && objectsIn(draft).find(({ value }) => identityOf(value) === identity);
    };
    const here = identity === undefined ? undefined : await search(path);
    if (here || identity === undefined) return here;
    const others = [...this.tree.files.keys()].filter((file) => STRUCTURED.test(file) && this.differs(file, since));
    await this.#load(others);
    for (const file of others) {
      const found = await search(file);
      if (found) return found;
    }
    return undefined;
  }
}
