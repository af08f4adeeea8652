import { type Finding, Problem } from "../base/problem.ts";
import type { Tree } from "../git/port.ts";
import type { Batch } from "../manifests/batch.ts";
import { Collector, type Remembered } from "../manifests/collector.ts";
import { isInside, resolveFrom } from "../manifests/paths.ts";
import type { Keys } from "../manifests/sops/open.ts";
import { type View, viewOf } from "../manifests/view.ts";
import { isOwnDocument, type OwnDocument } from "../policy/documents.ts";
import { Assigner } from "./assignment.ts";
import { type Contents, contentsOf } from "./contents.ts";
import { inOrder } from "./findings.ts";
import { amendInventory, applyEdits, type Inventory, inventoryOf } from "./inventory.ts";
import type { ReaderExtensions, Source, SourceReader, Takeover, Translated } from "./port.ts";

export interface ReaderOptions extends Keys {
  /** The folder to read, from the root of each tree. */
  path?: string;
  defaultNamespace?: string;
  /** Where to find kustomize and helm. By default, the process's own. */
  env?: NodeJS.ProcessEnv;
}

/** What the last read left. Nothing in it is changed afterwards, so forks and overlapping reads can share it. */
interface LastRead {
  remembered: Remembered;
  batches: readonly Batch[];
  /** Of each batch. */
  contents: readonly Contents[];
  /** What they declare, before any translation. */
  written: Inventory;
  objects: Source["objects"];
  assigner: Assigner;
}

/** `--path` as a path from the root, which is the empty path. */
export function rootOf(path: string): string {
  const root = resolveFrom("", path.replace(/^\/+/, ""));
  if (root !== undefined) return root;
  throw new Problem(`--path ${path} is outside the repository`, { remedy: "Give a folder in it.", exitCode: 2 });
}

function missingRoot(view: View, root: string): Finding[] {
  for (const path of view.files.keys()) if (isInside(path, root)) return [];
  if (root === "") return [];
  const message = view.files.has(root) ? `--path ${root} is a file` : `the folder ${root} does not exist`;
  return [
    { severity: "error", message, remedy: "Give --path a folder of the repository. To keep it empty, add a .gitkeep." },
  ];
}

class Reader implements SourceReader {
  readonly #options: ReaderOptions;
  readonly #root: string;
  readonly #extensions: ReaderExtensions;
  readonly #contents: WeakMap<Batch, Contents>;
  #last: LastRead | undefined;

  constructor(options: ReaderOptions, extensions: ReaderExtensions, parent?: Reader) {
    this.#options = options;
    this.#root = rootOf(options.path ?? ".");
    this.#extensions = extensions;
    this.#contents = parent ? parent.#contents : new WeakMap();
    this.#last = parent ? parent.#last : undefined;
  }

  fork(): SourceReader {
    return new Reader(this.#options, this.#extensions, this);
  }

  async read(tree: Tree, signal?: AbortSignal): Promise<Source> {
    signal?.throwIfAborted();
    const view = await viewOf(tree);
    const collector = this.#collector(view, signal);
    const batches = await collector.collect();
    const last = this.#last;
    const contents = batches.map((batch, at) =>
      last?.batches[at] === batch ? (last.contents[at] as Contents) : this.#contentsOf(batch),
    );
    const written = (last && amendInventory(last.written, last.contents, contents)) ?? inventoryOf(contents);
    const { inventory, takeovers, notable } = await this.#translated(contents, written);

    const own: OwnDocument[] = [];
    const findings = missingRoot(view, this.#root);
    for (const one of notable) {
      for (const document of one.own) own.push(document);
      for (const finding of one.findings) findings.push(finding);
    }
    const earlier = this.#last?.assigner;
    const assigner = earlier?.serves(own) ? earlier : new Assigner(own, this.#extensions, earlier);
    const { policies, ...assigned } = assigner.assign(
      inventory,
      notable.some(({ isPartial }) => isPartial),
    );
    const { providers, channels, settings, ...catalog } = assigner.catalog;
    const { objects } = inventory;
    this.#last = { remembered: collector.remembered, batches, contents, written, objects, assigner };
    const found = findings.concat(inventory.findings, catalog.findings, assigned.findings);
    return { objects, policies, providers, channels, settings, takeovers, findings: inOrder(found) };
  }

  #collector(view: View, signal: AbortSignal | undefined): Collector {
    const { ageKeyFile, allowEncrypted, env = process.env } = this.#options;
    const isOwn = (document: unknown): boolean =>
      isOwnDocument(document) || this.#extensions.translators.some((translator) => translator.claims(document));
    const releasesIn = (batch: Batch): Contents["releases"] => this.#contentsOf(batch).releases;
    const options = { view, root: this.#root, ageKeyFile, allowEncrypted, env, signal, isOwn, releasesIn };
    return new Collector(options, this.#last?.remembered);
  }

  readonly #contentsOf = (batch: Batch): Contents => {
    const known = this.#contents.get(batch);
    if (known) return known;
    const contents = contentsOf(batch, {
      defaultNamespace: this.#options.defaultNamespace ?? "default",
      extensions: this.#extensions,
      earlier: this.#last?.objects ?? new Map(),
    });
    this.#contents.set(batch, contents);
    return contents;
  };

  /** Adds what translators make of other tools' documents. `notable` has all contents that are not ordinary. */
  async #translated(
    all: readonly Contents[],
    written: Inventory,
  ): Promise<{ inventory: Inventory; notable: Contents[]; takeovers?: Takeover[] }> {
    const notable = all.filter(({ isOrdinary }) => !isOrdinary);
    const foreign = notable.flatMap((contents) => contents.foreign);
    if (foreign.length === 0) return { inventory: written, notable };
    const batches: Translated[] = [];
    for (const translator of this.#extensions.translators) {
      const claimed = foreign.filter(({ value }) => translator.claims(value));
      if (claimed.length > 0) batches.push(...(await translator.translate(claimed, written.objects)));
    }
    const made = batches.map(this.#contentsOf);
    const inventory = inventoryOf([...all, ...made]);
    applyEdits(
      inventory,
      batches.flatMap(({ edits = [] }) => edits),
    );
    return { inventory, notable: [...notable, ...made], takeovers: batches.flatMap(({ takeover }) => takeover ?? []) };
  }
}

export function createReader(options: ReaderOptions, extensions: ReaderExtensions): SourceReader {
  return new Reader(options, extensions);
}
