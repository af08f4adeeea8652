import { type Finding, Problem } from "../base/problem.ts";
import type { Tree } from "../git/port.ts";
import { Collector, type Remembered } from "./collector.ts";
import { type BatchContents, classifyBatch } from "./contents.ts";
import { type BelayDocument, isBelayDocument } from "./documents/documents.ts";
import { isInside, resolveFrom } from "./files/paths.ts";
import { type ResolvedTree, resolveTree } from "./files/resolved-tree.ts";
import { sortFindings } from "./findings.ts";
import { applyEdits, buildObjectSet, type ObjectSet, updateObjectSet } from "./object-set.ts";
import { PolicyAssigner } from "./policy-assigner.ts";
import type { ReaderExtensions, Source, SourceReader, Takeover, TranslatedBatch } from "./port.ts";
import type { DocumentBatch } from "./renderers/batch.ts";
import type { DecryptionOptions } from "./sops/open.ts";

export interface ReaderOptions extends DecryptionOptions {
  /** The folder to read, from the root of each tree. */
  path?: string;
  defaultNamespace?: string;
  /** Where to find kustomize and helm. By default, the process's own. */
  env?: NodeJS.ProcessEnv;
}

/** What the last read left. Nothing in it is changed afterwards, so forks and overlapping reads can share it. */
interface LastRead {
  remembered: Remembered;
  batches: readonly DocumentBatch[];
  /** Of each batch. */
  contents: readonly BatchContents[];
  /** What they declare, before any translation. */
  written: ObjectSet;
  objects: Source["objects"];
  assigner: PolicyAssigner;
}

/** `--path` as a path from the root, which is the empty path. */
export function rootOf(path: string): string {
  const root = resolveFrom("", path.replace(/^\/+/, ""));
  if (root !== undefined) return root;
  throw new Problem(`--path ${path} is outside the repository`, { remedy: "Give a folder in it.", exitCode: 2 });
}

function validateRoot(view: ResolvedTree, root: string): Finding[] {
  for (const path of view.files.keys()) if (isInside(path, root)) return [];
  if (root === "") return [];
  const message = view.files.has(root) ? `--path ${root} is a file` : `the folder ${root} does not exist`;
  return [
    { severity: "error", message, remedy: "Give --path a folder of the repository. To keep it empty, add a .gitkeep." },
  ];
}

class IncrementalReader implements SourceReader {
  readonly #options: ReaderOptions;
  readonly #root: string;
  readonly #extensions: ReaderExtensions;
  readonly #contents: WeakMap<DocumentBatch, BatchContents>;
  #last: LastRead | undefined;

  constructor(options: ReaderOptions, extensions: ReaderExtensions, parent?: IncrementalReader) {
    this.#options = options;
    this.#root = rootOf(options.path ?? ".");
    this.#extensions = extensions;
    this.#contents = parent ? parent.#contents : new WeakMap();
    this.#last = parent ? parent.#last : undefined;
  }

  fork(): SourceReader {
    return new IncrementalReader(this.#options, this.#extensions, this);
  }

  async read(tree: Tree, signal?: AbortSignal): Promise<Source> {
    signal?.throwIfAborted();
    const view = await resolveTree(tree);
    const collector = this.#collector(view, signal);
    const batches = await collector.collect();
    const last = this.#last;
    const contents = batches.map((batch, at) =>
      last?.batches[at] === batch ? (last.contents[at] as BatchContents) : this.#contentsOf(batch),
    );
    const written = (last && updateObjectSet(last.written, last.contents, contents)) ?? buildObjectSet(contents);
    const { inventory, takeovers, notable } = await this.#translated(contents, written);

    const own: BelayDocument[] = [];
    const findings = validateRoot(view, this.#root);
    for (const one of notable) {
      for (const document of one.belayDocuments) own.push(document);
      for (const finding of one.findings) findings.push(finding);
    }
    const earlier = this.#last?.assigner;
    const assigner = earlier?.isFor(own) ? earlier : new PolicyAssigner(own, this.#extensions, earlier);
    const { policies, ...assigned } = assigner.assign(
      inventory,
      notable.some(({ isPartial }) => isPartial),
    );
    const { providers, channels, settings, ...catalog } = assigner.catalog;
    const { objects } = inventory;
    this.#last = { remembered: collector.remembered, batches, contents, written, objects, assigner };
    const found = findings.concat(inventory.findings, catalog.findings, assigned.findings);
    return { objects, policies, providers, channels, settings, takeovers, findings: sortFindings(found) };
  }

  #collector(view: ResolvedTree, signal: AbortSignal | undefined): Collector {
    const { ageKeyFile, allowEncrypted, env = process.env } = this.#options;
    const isOwn = (document: unknown): boolean =>
      isBelayDocument(document) || this.#extensions.translators.some((translator) => translator.claims(document));
    const releasesIn = (batch: DocumentBatch): BatchContents["releases"] => this.#contentsOf(batch).releases;
    const options = { view, root: this.#root, ageKeyFile, allowEncrypted, env, signal, isOwn, releasesIn };
    return new Collector(options, this.#last?.remembered);
  }

  readonly #contentsOf = (batch: DocumentBatch): BatchContents => {
    const known = this.#contents.get(batch);
    if (known) return known;
    const contents = classifyBatch(batch, {
      defaultNamespace: this.#options.defaultNamespace ?? "default",
      extensions: this.#extensions,
      earlier: this.#last?.objects ?? new Map(),
    });
    this.#contents.set(batch, contents);
    return contents;
  };

  /** Adds what translators make of other tools' documents. `notable` has all contents that are not ordinary. */
  async #translated(
    all: readonly BatchContents[],
    written: ObjectSet,
  ): Promise<{ inventory: ObjectSet; notable: BatchContents[]; takeovers?: Takeover[] }> {
    const notable = all.filter(({ hasOnlyObjects }) => !hasOnlyObjects);
    const foreign = notable.flatMap((contents) => contents.foreign);
    if (foreign.length === 0) return { inventory: written, notable };
    const batches: TranslatedBatch[] = [];
    for (const translator of this.#extensions.translators) {
      const claimed = foreign.filter(({ value }) => translator.claims(value));
      if (claimed.length > 0) batches.push(...(await translator.translate(claimed, written.objects)));
    }
    const made = batches.map(this.#contentsOf);
    const inventory = buildObjectSet([...all, ...made]);
    applyEdits(
      inventory,
      batches.flatMap(({ edits = [] }) => edits),
    );
    return { inventory, notable: [...notable, ...made], takeovers: batches.flatMap(({ takeover }) => takeover ?? []) };
  }
}

export function createReader(options: ReaderOptions, extensions: ReaderExtensions): SourceReader {
  return new IncrementalReader(options, extensions);
}
