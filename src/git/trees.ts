import { withOverrides } from "../base/overlay-map.ts";
import { Problem } from "../base/problem.ts";
import type { FileChanges, TreeFile } from "./port.ts";

/** The objects of one repository. */
export interface ObjectStore {
  read(ids: readonly string[]): Promise<Buffer[]>;
  write(type: "blob" | "tree", bytes: Buffer): Promise<string>;
}

interface Entry {
  mode: string;
  /** One character for each byte, so that a name that is not UTF-8 survives a rewrite of its folder. */
  rawName: string;
  id: string;
}

const FOLDER = "40000";
const SUBMODULE = "160000";
const ID_BYTES = 20;
/** Entries kept beyond twice the largest tree, for the status branch and old commits. */
const SPARE_ENTRIES = 10_000;
/** Trees whose lists of files are kept to make the next from: the watched branch's, the status branch's and one more. */
const RECENT_TREES = 3;

interface Listing {
  root: string;
  files: ReadonlyMap<string, TreeFile>;
}

const isFolder = ({ mode }: Entry): boolean => mode === FOLDER || mode === `0${FOLDER}`;
const nameOf = ({ rawName }: Entry): string =>
  /[\x80-\xff]/.test(rawName) ? Buffer.from(rawName, "latin1").toString() : rawName;

function parse(bytes: Buffer): Entry[] {
  const entries: Entry[] = [];
  // Searching and slicing text is several times quicker than doing so to bytes.
  const [text, hex] = [bytes.toString("latin1"), bytes.toString("hex")];
  for (let at = 0; at < bytes.length; ) {
    const space = text.indexOf(" ", at);
    const end = text.indexOf("\0", at);
    if (space < 0 || end < space) throw new Error("the clone holds a malformed tree");
    const id = hex.slice(2 * (end + 1), 2 * (end + 1 + ID_BYTES));
    entries.push({ mode: text.slice(at, space), rawName: text.slice(space + 1, end), id });
    at = end + 1 + ID_BYTES;
  }
  return entries;
}

function serialize(entries: Entry[]): Buffer {
  const bytes = Buffer.alloc(
    entries.reduce((sum, { mode, rawName }) => sum + mode.length + rawName.length + 2 + ID_BYTES, 0),
  );
  let at = 0;
  for (const { mode, rawName, id } of entries) {
    at += bytes.write(`${mode} ${rawName}\0`, at, "latin1");
    at += bytes.write(id, at, "hex");
  }
  return bytes;
}

/** Git sorts a folder as if its name ended in a slash. */
function gitOrder(a: Entry, b: Entry): number {
  const key = (entry: Entry): string => (isFolder(entry) ? `${entry.rawName}/` : entry.rawName);
  return key(a) < key(b) ? -1 : 1;
}

/** Git itself never makes such a name, and one could lead a file out of the folder that it is copied to. */
function isUnsafe(name: string): boolean {
  return name === "" || name === "." || name === ".." || name.toLowerCase() === ".git" || /[/\0]/.test(name);
}

const isListed = (entry: Entry): boolean => entry.mode !== SUBMODULE && !isUnsafe(nameOf(entry));

/** In a malformed tree, or where bytes that are not UTF-8 read alike, one entry hides another. */
const hasTwins = (entries: Entry[]): boolean => new Set(entries.map(nameOf)).size < entries.length;

function fileOf({ id, mode }: Entry): TreeFile {
  return { id, mode: mode === "120000" ? "symlink" : mode === "100755" ? "executable" : "file" };
}

/** Reads and writes tree objects. It remembers recent folders by id, so that only those that differ are read. */
export class TreeStore {
  readonly #known = new Map<string, Entry[]>();
  #recent: Listing[] = [];
  #entries = 0;
  #budget = SPARE_ENTRIES;

  /** Every file below a tree, in git's order. Submodules are left out. */
  async files(root: string, store: Pick<ObjectStore, "read">): Promise<ReadonlyMap<string, TreeFile>> {
    const keep = (files: Listing["files"], replaced?: Listing): Listing["files"] => {
      this.#recent = [{ root, files }, ...this.#recent.filter((one) => one !== replaced)].slice(0, RECENT_TREES);
      return files;
    };
    for (const listing of this.#recent) {
      const edits = await this.#editsBetween(listing.root, root, store);
      if (edits) return keep(withOverrides(listing.files, edits), listing);
    }
    return keep(await this.#list(root, store));
  }

  /** The files that differ, found by reading only the folders that do. Undefined unless both have the same paths. */
  async #editsBetween(
    from: string,
    to: string,
    store: Pick<ObjectStore, "read">,
  ): Promise<Map<string, TreeFile> | undefined> {
    const edits = new Map<string, TreeFile>();
    for (let level = from === to ? [] : [{ from, to, prefix: "" }]; level.length > 0; ) {
      const ids = level.map((pair) => pair.to);
      const loaded = await this.#load(ids, store);
      const below: typeof level = [];
      for (const pair of level) {
        // The old folder is not read again, since the clone may have let it go.
        const [before, after = []] = [this.#known.get(pair.from), loaded.get(pair.to)];
        if (before?.length !== after.length || hasTwins(after)) return undefined;
        for (const [index, entry] of after.entries()) {
          const old = before[index] as Entry;
          if (old.rawName !== entry.rawName || old.mode !== entry.mode) return undefined;
          if (old.id === entry.id) continue;
          if (!isListed(entry)) continue;
          const path = pair.prefix + nameOf(entry);
          if (isFolder(entry)) below.push({ from: old.id, to: entry.id, prefix: `${path}/` });
          else edits.set(path, fileOf(entry));
        }
      }
      level = below;
    }
    return edits;
  }

  async #list(root: string, store: Pick<ObjectStore, "read">): Promise<Map<string, TreeFile>> {
    const folders = new Map<string, Entry[]>();
    let total = 0;
    for (let level = [root]; level.length > 0; ) {
      const loaded = await this.#load(level, store);
      const below = new Set<string>();
      for (const [id, entries] of loaded) {
        folders.set(id, entries);
        total += entries.length;
        for (const entry of entries) if (isFolder(entry)) below.add(entry.id);
      }
      this.#budget = Math.max(this.#budget, 2 * total + SPARE_ENTRIES);
      level = [...below].filter((id) => !folders.has(id));
    }
    return flatten(root, folders);
  }

  /** The id of `root` with the changes made. Folders left empty go. */
  async change(root: string | undefined, changes: FileChanges, store: ObjectStore): Promise<string> {
    const edits = [...changes].map(([path, bytes]) => ({ names: path.split("/"), path, bytes }));
    const unsafe = edits.find(({ names }) => names.some(isUnsafe));
    if (unsafe) throw new Problem(`${JSON.stringify(unsafe.path)} is not a path that a commit can hold`);
    return (await this.#change(root, edits, store)) ?? store.write("tree", Buffer.alloc(0));
  }

  async #change(id: string | undefined, edits: Edit[], store: ObjectStore): Promise<string | undefined> {
    const before = id ? ((await this.#load([id], store)).get(id) ?? []) : [];
    const entries = new Map(before.map((entry) => [entry.rawName, entry]));
    for (const [name, group] of byFirstName(edits)) {
      const rawName = Buffer.from(name).toString("latin1");
      const after = await this.#changeEntry(rawName, entries.get(rawName), group, store);
      if (after) entries.set(rawName, after);
      else entries.delete(rawName);
    }
    if (entries.size === 0) return undefined;
    const sorted = [...entries.values()].sort(gitOrder);
    const written = await store.write("tree", serialize(sorted));
    this.#remember(written, sorted);
    return written;
  }

  async #changeEntry(
    rawName: string,
    old: Entry | undefined,
    edits: Edit[],
    store: ObjectStore,
  ): Promise<Entry | undefined> {
    const own = edits.find(({ names }) => names.length === 0);
    const below = edits.filter(({ names }) => names.length > 0);
    let entry = own?.bytes === null && old && !isFolder(old) ? undefined : old;
    if (below.length > 0) {
      const blocked = entry && !isFolder(entry) ? below.find(({ bytes }) => bytes) : undefined;
      if (blocked) throw inTheWay(blocked);
      if (!entry || isFolder(entry)) {
        const id = await this.#change(entry?.id, below, store);
        entry = id ? { mode: FOLDER, rawName, id } : undefined;
      }
    }
    if (!own?.bytes) return entry;
    if (entry && (isFolder(entry) || entry.mode === SUBMODULE)) throw inTheWay(own);
    return { mode: entry?.mode ?? "100644", rawName, id: await store.write("blob", own.bytes) };
  }

  async #load(ids: readonly string[], store: Pick<ObjectStore, "read">): Promise<Map<string, Entry[]>> {
    const loaded = new Map<string, Entry[]>();
    const missing: string[] = [];
    for (const id of ids) {
      const entries = this.#known.get(id);
      if (entries) loaded.set(id, entries);
      else missing.push(id);
    }
    for (const [index, bytes] of (await store.read(missing)).entries())
      loaded.set(missing[index] as string, parse(bytes));
    for (const [id, entries] of loaded) this.#remember(id, entries);
    return loaded;
  }

  #remember(id: string, entries: Entry[]): void {
    if (!this.#known.delete(id)) this.#entries += entries.length;
    this.#known.set(id, entries);
    if (this.#entries <= this.#budget) return;
    for (const [oldest, { length }] of this.#known) {
      if (this.#entries <= this.#budget || oldest === id) break;
      this.#known.delete(oldest);
      this.#entries -= length;
    }
  }
}

interface Edit {
  /** What is left of the path. */
  names: string[];
  path: string;
  bytes: Buffer | null;
}

function inTheWay({ path }: Edit): Problem {
  return new Problem("cannot be written, because a file, folder or submodule is in its way", {
    at: { file: path },
    remedy: "Move that out of the way.",
  });
}

function byFirstName(edits: Edit[]): Map<string, Edit[]> {
  const groups = new Map<string, Edit[]>();
  for (const edit of edits) {
    const [first = "", ...names] = edit.names;
    const group = groups.get(first) ?? [];
    group.push({ ...edit, names });
    groups.set(first, group);
  }
  return groups;
}

/** A few small trees that each name the next many times describe more files than any memory holds. */
const MAX_PATHS = 2_000_000;
const MAX_DEPTH = 256;

function flatten(root: string, folders: ReadonlyMap<string, Entry[]>): Map<string, TreeFile> {
  const files = new Map<string, TreeFile>();
  let paths = 0;
  const visit = (id: string, prefix: string, depth: number): void => {
    for (const entry of folders.get(id) ?? []) {
      if (++paths > MAX_PATHS || depth > MAX_DEPTH) {
        throw new Problem(`the commit has over ${MAX_PATHS} paths, or folders over ${MAX_DEPTH} deep`, {
          remedy: "Keep the manifests in a smaller repository.",
        });
      }
      if (!isListed(entry)) continue;
      const name = nameOf(entry);
      if (isFolder(entry)) visit(entry.id, `${prefix}${name}/`, depth + 1);
      else files.set(prefix + name, fileOf(entry));
    }
  };
  visit(root, "", 0);
  return files;
}

/** The blob of each path. */
export function blobIdsOf(files: ReadonlyMap<string, TreeFile>, paths: readonly string[]): string[] {
  return paths.map((path) => {
    const file = files.get(path);
    if (!file) throw new Problem("is not in the commit", { at: { file: path } });
    return file.id;
  });
}
