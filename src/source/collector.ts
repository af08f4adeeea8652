// Shares out a commit's files among the renderers and collects their output, rendering only what has changed.
import { digest } from "../base/digest.ts";
import { changedKeys } from "../base/overlay-map.ts";
import type { Finding } from "../base/problem.ts";
import { type ParsedFile, parseFile } from "../yaml/file.ts";
import type { ClusterView } from "./cluster/port.ts";
import { DocumentIndex } from "./document-index.ts";
import { enclosingFolder, isInside } from "./files/paths.ts";
import { ReadCache } from "./files/read-cache.ts";
import type { ResolvedTree } from "./files/resolved-tree.ts";
import { type IgnoreRules, POLICY_FOLDER, selectFiles } from "./files/select.ts";
import { hasErrors } from "./findings.ts";
import type { Source } from "./port.ts";
import type { DocumentBatch } from "./renderers/batch.ts";
import type { RenderContext, Renderer, RenderPass } from "./renderers/port.ts";
import { needsUnit } from "./units/detect.ts";
import type { ShapedBatch, UnitHost } from "./units/draft.ts";
import type { UnitGraph } from "./units/graph.ts";
import { type FileMentions, indexManifests } from "./units/manifest-index.ts";

/** A file that affects only its own batch. */
interface StandaloneFile {
  renderer: Renderer;
  /** The position of its batch. */
  index: number;
  whyNotApplied: string | undefined;
}

/** The result of a read that met no error and no symlink. The next read may update it instead of starting over. */
interface Snapshot {
  files: ResolvedTree["files"];
  batches: readonly DocumentBatch[];
  standalone: ReadonlyMap<string, StandaloneFile>;
  cluster: ClusterView | undefined;
  clusterGeneration: number | undefined;
  remoteGeneration: number;
}

type RendererCaches = Pick<RenderPass, "batches" | "downloads">;

/** What one read leaves for the next. It holds no file's text. */
export interface CollectorCache {
  byRenderer: ReadonlyMap<Renderer, RendererCaches>;
  parsed: ReadCache<ParsedFile>;
  ignoreRules: ReadCache<IgnoreRules>;
  shapedBatches: ReadCache<ShapedBatch>;
  mentions: ReadCache<FileMentions>;
  snapshot?: Snapshot;
}

export interface CollectorOptions extends Omit<UnitHost, "shapedBatches" | "passFor" | "index"> {
  context: RenderContext;
}

/** A batch with an error is rendered again on every read, since the cause may lie outside git, as a wrong key does. */
const hasNoErrors = ({ findings, isIncomplete }: DocumentBatch): boolean => !isIncomplete && !hasErrors(findings);

function cachesFrom(previous: RendererCaches | undefined): RendererCaches {
  return { batches: new ReadCache(previous?.batches, hasNoErrors), downloads: new ReadCache(previous?.downloads) };
}

/** Serves for one read of one commit. */
export class Collector {
  readonly cache: CollectorCache;
  /** Set by `collect` if the commit has units. Their batches are not among those that it returns. */
  graph: UnitGraph | undefined;
  readonly #options: CollectorOptions;
  readonly #tree: ResolvedTree;
  readonly #previous: Snapshot | undefined;
  readonly #findings: Finding[] = [];
  readonly #claimedFolders = new Set<string>();
  readonly #restrictedFolders = new Map<string, (path: string) => string>();
  /** With symlinks resolved. */
  readonly #consumed = new Set<string>();
  /** The files that a renderer has parsed as its configuration. An edit to one may change any batch. */
  readonly #configFiles = new Set<string>();
  readonly #index: DocumentIndex;
  readonly #outside: Pick<Snapshot, "cluster" | "clusterGeneration" | "remoteGeneration">;

  constructor(options: CollectorOptions, previous?: CollectorCache) {
    this.#options = options;
    this.#tree = options.context.tree;
    this.#index = new DocumentIndex(options.defaultNamespace);
    const { cluster, remote } = options.context;
    const snapshot = previous?.snapshot;
    this.#outside = { cluster, clusterGeneration: cluster?.generation, remoteGeneration: remote.generation };
    const isCurrent = snapshot?.cluster === cluster && snapshot?.clusterGeneration === cluster?.generation;
    this.#previous = isCurrent && snapshot?.remoteGeneration === remote.generation ? snapshot : undefined;
    this.cache = {
      byRenderer: new Map(options.renderers.map((one) => [one, cachesFrom(previous?.byRenderer.get(one))])),
      parsed: new ReadCache(previous?.parsed),
      ignoreRules: new ReadCache(previous?.ignoreRules),
      shapedBatches: new ReadCache(previous?.shapedBatches),
      mentions: new ReadCache(previous?.mentions),
    };
  }

  async collect(): Promise<readonly DocumentBatch[]> {
    const updated = this.#previous && !this.#tree.hasLinks ? await this.#collectEdited(this.#previous) : undefined;
    return updated ?? this.#collectAll();
  }

  /** Reads every YAML file of the commit, so call it only if a unit has failed. */
  indexManifests(read: Pick<Source, "objects" | "units">): Promise<Source["findManifest"]> {
    return indexManifests(this.#tree, this.cache.mentions, read);
  }

  /** Replaces only the batches of edited files. Returns undefined unless the commit only edits standalone files. */
  async #collectEdited(previous: Snapshot): Promise<DocumentBatch[] | undefined> {
    const { renderers } = this.#options;
    const { standalone } = previous;
    const edited = changedKeys(previous.files, this.#tree.files, (a, b) => a.id === b.id);
    if (!edited?.every((path) => standalone.has(path))) return undefined;
    const batches = [...previous.batches];
    for (const renderer of renderers) {
      const files = edited.filter((path) => standalone.get(path)?.renderer === renderer).sort();
      if (files.length === 0) continue;
      const pass = this.#passFor(renderer, files, (path) => standalone.get(path)?.whyNotApplied);
      const rendered = new Map((await renderer.renderFiles(pass)).map((batch) => [batch.file, batch]));
      for (const path of files) {
        const { index } = standalone.get(path) as StandaloneFile;
        const [before, after] = [batches[index] as DocumentBatch, rendered.get(path)];
        if (!after || hasErrors(after.findings)) return undefined;
        if (this.#declaresMore(before) || this.#declaresMore(after)) return undefined;
        batches[index] = after;
      }
    }
    const { byRenderer, parsed, ignoreRules } = this.cache;
    for (const cache of [parsed, ignoreRules, ...[...byRenderer.values()].flatMap(Object.values)]) cache.keepAll();
    this.cache.snapshot = { ...previous, files: this.#tree.files, batches };
    return batches;
  }

  async #collectAll(): Promise<DocumentBatch[]> {
    const { renderers, root } = this.#options;
    const isWanted = (path: string): boolean => renderers.some((renderer) => renderer.selects(path));
    const selection = await selectFiles(this.#tree, root, isWanted, this.cache.ignoreRules);

    // Later renderers take precedence, so they choose their files first.
    const outputs: { renderer: Renderer; pass: RenderPass; batches: DocumentBatch[] }[] = [];
    let remaining = selection.paths;
    for (const renderer of renderers.toReversed()) {
      const files: string[] = [];
      const others: string[] = [];
      for (const path of remaining) (renderer.selects(path) ? files : others).push(path);
      remaining = others;
      const available = files.filter((path) => this.#isAvailable(path));
      const pass = this.#passFor(renderer, available, (path) => this.#whyNotApplied(path));
      outputs.unshift({ renderer, pass, batches: await renderer.renderFiles(pass) });
    }

    const fromFiles = outputs.flatMap(({ batches }) => batches);
    this.#index.add(fromFiles);
    const fromDocuments = await this.#renderDocuments(fromFiles, outputs);
    const kept = fromDocuments ? undefined : await this.#expandUnits(fromFiles);
    for (const { renderer, pass } of outputs) renderer.documents?.finish?.(pass);

    const all: DocumentBatch[] = [];
    const standalone = new Map<string, StandaloneFile>();
    for (const { renderer, batches } of outputs) {
      for (const batch of kept?.(batches) ?? batches) {
        const { file } = batch;
        if (file !== undefined && this.#consumed.has(file)) continue;
        if (file !== undefined && !this.#configFiles.has(file)) {
          standalone.set(file, { renderer, index: all.length, whyNotApplied: this.#whyNotApplied(file) });
        }
        all.push(batch);
      }
    }
    all.push(...(fromDocuments ?? []), { documents: [], findings: [...selection.findings, ...this.#findings] });
    if (!this.graph && !this.#tree.hasLinks && !this.#index.wasSearched && all.every(hasNoErrors)) {
      this.cache.snapshot = { ...this.#outside, files: this.#tree.files, batches: all, standalone };
    }
    return all;
  }

  #declaresMore(batch: DocumentBatch): boolean {
    const { rendererDocuments, interpreted } = this.#options.contentsOf(batch);
    return rendererDocuments.length + interpreted.length > 0;
  }

  /** Renders the documents that configure a renderer. Returns undefined if the commit has to be read as units. */
  async #renderDocuments(
    fromFiles: readonly DocumentBatch[],
    passes: readonly { renderer: Renderer; pass: RenderPass }[],
  ): Promise<DocumentBatch[] | undefined> {
    const { contentsOf } = this.#options;
    const all = fromFiles.flatMap((batch) => contentsOf(batch).rendererDocuments);
    if (all.some(needsUnit) || fromFiles.some((batch) => contentsOf(batch).interpreted.length > 0)) return undefined;
    const batches: DocumentBatch[] = [];
    for (const { renderer, pass } of passes) {
      const documents = all.filter(({ kind }) => kind === renderer.documents?.kind);
      batches.push(...((await renderer.documents?.render(documents, pass)) ?? []));
    }
    return batches.some((batch) => this.#declaresMore(batch)) ? undefined : batches;
  }

  /** Returns a function that leaves out the batches whose files an Include has taken. */
  async #expandUnits(fromFiles: readonly DocumentBatch[]): Promise<(batches: DocumentBatch[]) => DocumentBatch[]> {
    const { expandUnits } = await import("./units/expander.ts");
    const { graph, rootFiles } = await expandUnits(fromFiles, {
      ...this.#options,
      shapedBatches: this.cache.shapedBatches,
      passFor: (renderer, files) => this.#passFor(renderer, files),
      index: (batches) => this.#index.add(batches),
    });
    this.graph = graph;
    return (batches) => rootFiles.remaining(batches);
  }

  #isAvailable(path: string): boolean {
    return !this.#consumed.has(this.#tree.realPath(path)) && enclosingFolder(path, this.#claimedFolders) === undefined;
  }

  #whyNotApplied(path: string): string | undefined {
    if (!isInside(path, this.#options.root)) return `only Belay's own documents are read from ${POLICY_FOLDER}/`;
    const folder = enclosingFolder(path, this.#restrictedFolders);
    return folder === undefined ? undefined : this.#restrictedFolders.get(folder)?.(path);
  }

  #passFor(
    renderer: Renderer,
    files: readonly string[] = [],
    whyNotApplied: RenderPass["whyNotApplied"] = () => undefined,
  ): RenderPass {
    const tree = this.#tree;
    const idOf = (path: string): string => tree.files.get(path)?.id ?? "";
    return {
      files,
      whyNotApplied,
      ...this.#options.context,
      ...(this.cache.byRenderer.get(renderer) as RendererCaches),
      claimFolder: (folder) => void this.#claimedFolders.add(folder),
      restrictFolder: (folder, reason) => void this.#restrictedFolders.set(folder, reason),
      consume: (paths) => {
        for (const path of paths) this.#consumed.add(tree.realPath(path));
      },
      isConsumed: (path) => this.#consumed.has(tree.realPath(path)),
      parse: (path) => {
        this.#configFiles.add(path);
        return this.cache.parsed.ensure(tree.realPath(path), idOf(path), async () => {
          const [bytes = Buffer.alloc(0)] = await tree.read([path]);
          return parseFile(tree.realPath(path), bytes, { keepLines: () => true, lists: false });
        });
      },
      findConfig: (kind, namespace, name) => this.#index.findConfig(kind, namespace, name),
      declaredCrds: () => this.#index.crds(),
      report: (finding) => void this.#findings.push(finding),
      fingerprint: (paths) => digest([...paths].map((path) => [path, tree.realPath(path), idOf(path)])),
    };
  }
}
