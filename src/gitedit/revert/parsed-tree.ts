import { valueAt } from "../../base/value.ts";
import type { Tree } from "../../git/port.ts";
import type { InputTraits, Renderer } from "../../source/renderers/port.ts";
import { LIMITS } from "../../yaml/limits.ts";
import { EditableFile } from "../editor/editable-file.ts";
import { type LocatedObject, objectsIn } from "../editor/objects.ts";
import { inputTraitsOf } from "../input-traits.ts";

/** `Kind/namespace/name`, or undefined for a document with no name, such as a values file. */
export function identityOf(value: unknown): string | undefined {
  const [kind, name] = [valueAt(value, ["kind"]), valueAt(value, ["metadata", "name"])];
  return kind && name ? `${kind}/${valueAt(value, ["metadata", "namespace"]) ?? ""}/${name}` : undefined;
}

/** The files of a tree, each read and parsed at most once. */
export class ParsedTree {
  readonly tree: Tree;
  readonly renderers: readonly Renderer[];
  readonly #bytes = new Map<string, Buffer | undefined>();
  readonly #editables = new Map<string, EditableFile | undefined>();

  constructor(tree: Tree, renderers: readonly Renderer[]) {
    this.tree = tree;
    this.renderers = renderers;
  }

  traitsOf(path: string): Required<InputTraits> {
    return inputTraitsOf(path, this.tree, this.renderers);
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
    if (!this.#editables.has(path)) {
      const bytes = await this.bytes(path);
      this.#editables.set(path, bytes && EditableFile.open(bytes));
    }
    return this.#editables.get(path);
  }

  differs(path: string, other: Tree): boolean {
    return this.tree.files.get(path)?.id !== other.files.get(path)?.id;
  }

  /** Looks for an object in `path`, and then in each file that differs from `since`, in case the object was moved. */
  async findObject(identity: string | undefined, path: string, since: Tree): Promise<LocatedObject | undefined> {
    const search = async (file: string): Promise<LocatedObject | undefined> => {
      const editable = await this.editable(file);
      return editable && objectsIn(editable).find(({ value }) => identityOf(value) === identity);
    };
    const here = identity === undefined ? undefined : await search(path);
    if (here || identity === undefined) return here;
    const others = [...this.tree.files.keys()].filter(
      (file) => this.differs(file, since) && this.traitsOf(file).isYaml,
    );
    await this.#load(others);
    for (const file of others) {
      const found = await search(file);
      if (found) return found;
    }
    return undefined;
  }
}
