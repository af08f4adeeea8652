// Lists the files of commits. Most commits only edit a few files, so a listing is derived from a recent one if
// possible.
import { withOverrides } from "../base/overlay-map.ts";
import type { ObjectStore } from "./object-store.ts";
import type { TreeFile } from "./port.ts";
import { isUnsafeName, type ListedDirectory, listTree, type TreeListing, treeFileOf } from "./tree-listing.ts";

/** One listing for the watched branch, one for the status branch, and one more. */
const MAX_RECENT_LISTINGS = 3;
/** With more changed directories than this, it is faster to list the whole tree again. */
const MAX_CHANGED_DIRECTORIES = 32;

export class TreeStore {
  readonly #objects: ObjectStore;
  readonly #env: NodeJS.ProcessEnv;
  #recent: TreeListing[] = [];

  constructor(objects: ObjectStore, env: NodeJS.ProcessEnv) {
    this.#objects = objects;
    this.#env = env;
  }

  /** Every file below a tree, in git's order. Submodules are left out. */
  async files(root: string): Promise<ReadonlyMap<string, TreeFile>> {
    for (const recent of this.#recent) {
      const derived = await this.#derive(recent, root);
      if (derived) return this.#remember(derived, recent).files;
    }
    return this.#remember(await listTree(root, { env: this.#env })).files;
  }

  #remember(listing: TreeListing, replaced?: TreeListing): TreeListing {
    this.#recent = [listing, ...this.#recent.filter((other) => other !== replaced)].slice(0, MAX_RECENT_LISTINGS);
    return listing;
  }

  /** Reads only the directories that differ from `base`. Undefined unless both trees have the same paths. */
  async #derive(base: TreeListing, root: string): Promise<TreeListing | undefined> {
    if (base.directories.get("")?.id === root) return base;
    const files = new Map<string, TreeFile>();
    const directories = new Map<string, ListedDirectory>();
    const pending = [{ prefix: "", id: root }];
    for (const { prefix, id } of pending) {
      if (pending.length > MAX_CHANGED_DIRECTORIES) return undefined;
      const all = await this.#objects.tryReadDirectory(id);
      const entries = all?.filter(({ type, path }) => type !== "commit" && !isUnsafeName(path));
      if (!entries || entries.length !== base.directories.get(prefix)?.size) return undefined;
      // A malformed tree can repeat a name, and the count alone would then hide a removed file.
      if (new Set(entries.map(({ path }) => path)).size < entries.length) return undefined;
      directories.set(prefix, { id, size: entries.length });
      for (const { type, mode, oid, path: name } of entries) {
        const path = prefix + name;
        if (type === "tree") {
          if (base.directories.get(`${path}/`)?.id !== oid) pending.push({ prefix: `${path}/`, id: oid });
          continue;
        }
        const [before, after] = [base.files.get(path), treeFileOf(oid, mode)];
        if (!before) return undefined;
        if (before.id !== after.id || before.mode !== after.mode) files.set(path, after);
      }
    }
    return { files: withOverrides(base.files, files), directories: withOverrides(base.directories, directories) };
  }
}
