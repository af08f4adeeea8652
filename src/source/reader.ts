// Reads a commit: renders its files, validates the documents, runs the translators, and gives each workload its policy.
import { type Finding, Problem } from "../base/problem.ts";
import { didYouMean } from "../base/suggest.ts";
import type { Tree } from "../git/port.ts";
import { Collector, type CollectorCache } from "./collector.ts";
import { type BatchContents, classifyBatch } from "./contents.ts";
import { configuresRenderer, isBelayDocument, type SpecSchemas, specSchemasOf } from "./documents/documents.ts";
import { isInside, resolveFrom } from "./files/paths.ts";
import { type ResolvedTree, resolveTree } from "./files/resolved-tree.ts";
import { sortFindings } from "./findings.ts";
import { buildObjectSet, type ObjectSet, updateObjectSet } from "./object-set.ts";
import { PolicyAssigner, type PolicyAssignment } from "./policy-assigner.ts";
import type { ReaderExtensions, Source, SourceReader } from "./port.ts";
import type { RemoteSources } from "./remote/port.ts";
import { createRemoteSources, openVersionsOf } from "./remote/sources.ts";
import type { DocumentBatch } from "./renderers/batch.ts";
import type { Renderer, RenderTarget } from "./renderers/port.ts";
import { RENDERERS } from "./renderers/registry.ts";
import type { DecryptionOptions } from "./sops/open.ts";
import { type Translation, translate } from "./translation.ts";
import { passThroughWarnings } from "./units/detect.ts";
import type { UnitGraph } from "./units/graph.ts";
import type { Interpreter } from "./units/port.ts";

export interface ReaderOptions extends DecryptionOptions, RenderTarget {
  /** The folder to read, from the root of each tree. */
  path?: string;
  defaultNamespace?: string;
  /** The environment in which renderers find their programs. By default, that of this process. */
  env?: NodeJS.ProcessEnv;
  /** By default, those of the registry. */
  renderers?: readonly Renderer[];
  /** By default, no remote base is allowed, and downloads last as long as the process. */
  remote?: RemoteSources;
  /** The names of the tools whose documents are followed instead of applied. */
  interpret?: readonly string[];
  /** The URLs by which those documents may name this repository. */
  repositoryUrls?: readonly string[];
  /** The watched branch, if it is known. */
  branch?: string;
}

/** What the previous read left. It is never changed afterwards, so forks and overlapping reads can share it. */
interface LastRead {
  cache: CollectorCache;
  batches: readonly DocumentBatch[];
  /** One for each batch. */
  contents: readonly BatchContents[];
  /** The objects of the batches, before any translation. */
  written: ObjectSet;
  objects: Source["objects"];
  assigner: PolicyAssigner;
}

interface Assembly extends Translation, Pick<LastRead, "batches" | "contents" | "written" | "assigner"> {
  assigned: PolicyAssignment;
}

/** Normalizes `--path`. The repository's root is the empty path. */
export function rootOf(path: string): string {
  const root = resolveFrom("", path.replace(/^\/+/, ""));
  if (root !== undefined) return root;
  throw new Problem(`--path ${path} is outside the repository`, { remedy: "Give a folder in it.", exitCode: 2 });
}

function validateRoot(tree: ResolvedTree, root: string): Finding[] {
  for (const path of tree.files.keys()) if (isInside(path, root)) return [];
  if (root === "") return [];
  const message = tree.files.has(root) ? `--path ${root} is a file` : `the folder ${root} does not exist`;
  return [
    { severity: "error", message, remedy: "Give --path a folder of the repository. To keep it empty, add a .gitkeep." },
  ];
}

function interpretersNamed(names: readonly string[], all: readonly Interpreter[]): Interpreter[] {
  const known = all.map(({ name }) => name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown === undefined) return all.filter(({ name }) => names.includes(name));
  throw new Problem(`--interpret ${unknown} names no tool`, { remedy: didYouMean(unknown, known), exitCode: 2 });
}

class IncrementalReader implements SourceReader {
  readonly renderers: readonly Renderer[];
  readonly remote: RemoteSources;
  readonly #schemas: SpecSchemas;
  readonly #options: ReaderOptions;
  readonly #root: string;
  readonly #extensions: ReaderExtensions;
  readonly #interpreters: readonly Interpreter[];
  readonly #contents: WeakMap<DocumentBatch, BatchContents>;
  #last: LastRead | undefined;

  constructor(options: ReaderOptions, extensions: ReaderExtensions, parent?: IncrementalReader) {
    this.renderers = options.renderers ?? RENDERERS;
    this.remote = parent?.remote ?? options.remote ?? createRemoteSources({}, options.env);
    this.#schemas = specSchemasOf(this.renderers);
    this.#options = options;
    this.#root = rootOf(options.path ?? ".");
    this.#extensions = extensions;
    this.#interpreters = interpretersNamed(options.interpret ?? [], extensions.interpreters);
    this.#contents = parent ? parent.#contents : new WeakMap();
    this.#last = parent ? parent.#last : undefined;
  }

  fork(target?: RenderTarget & Pick<ReaderOptions, "branch">): SourceReader {
    return new IncrementalReader({ ...this.#options, ...target }, this.#extensions, this);
  }

  async read(tree: Tree, signal?: AbortSignal): Promise<Source> {
    signal?.throwIfAborted();
    const resolved = await resolveTree(tree);
    const collector = this.#collectorFor(resolved, signal);
    const outsideUnits = await collector.collect();
    const { graph } = collector;
    const { batches, contents, written, objectSet, takeovers, special, assigner, assigned } = await this.#assemble(
      outsideUnits,
      graph,
    );
    const findings = validateRoot(resolved, this.#root).concat(special.flatMap((one) => one.findings));
    findings.push(...passThroughWarnings(special.flatMap(({ passedThrough }) => passedThrough)));
    const { policyDocuments, providers, channels, settings, hasSettings, ...catalog } = assigner.catalog;
    const { policies } = assigned;
    const { objects } = objectSet;
    this.#last = { cache: collector.cache, batches, contents, written, objects, assigner };
    const skipped = new Set([
      ...special.flatMap((one) => one.skipped),
      ...(graph?.skipped ?? []).filter((key) => !objects.has(key)),
    ]);
    const { units, findings: ofUnits = [] } = graph?.resolve(objects) ?? {};
    const found = sortFindings(findings.concat(ofUnits, objectSet.findings, catalog.findings, assigned.findings));
    const declared = { objects, skipped, policies, policyDocuments, providers, channels, settings, hasSettings };
    const interpreters = this.#interpreters;
    const interpretation = interpreters.length > 0 && {
      interpreters,
      interpreted: special.flatMap((one) => one.interpreted),
    };
    return {
      ...declared,
      ...(graph && { units, folders: graph.folders }),
      ...(graph?.hasFailure && { findManifest: await collector.indexManifests({ objects, units }) }),
      ...interpretation,
      remotes: openVersionsOf(batches),
      takeovers,
      findings: found,
    };
  }

  #collectorFor(tree: ResolvedTree, signal: AbortSignal | undefined): Collector {
    const { ageKeyFile, useSops, allowEncrypted, env = process.env } = this.#options;
    const { cluster, kubeVersion, apiVersions, renderCacheDir, defaultNamespace = "default" } = this.#options;
    const target = { cluster, kubeVersion, apiVersions, renderCacheDir };
    const { translators } = this.#extensions;
    const { repositoryUrls = [], branch } = this.#options;
    const interpreters = this.#interpreters;
    const isInterpreted = (document: unknown): boolean => interpreters.some((one) => one.claims(document));
    const isForBelay = (document: unknown): boolean =>
      isBelayDocument(document, this.#schemas) ||
      isInterpreted(document) ||
      translators.some((translator) => translator.claims(document));
    return new Collector(
      {
        defaultNamespace,
        context: {
          ...target,
          tree,
          remote: this.remote,
          ageKeyFile,
          useSops,
          allowEncrypted,
          env,
          signal,
          isForBelay,
          isInterpreted,
        },
        renderers: this.renderers,
        root: this.#root,
        contentsOf: this.#contentsOf,
        ...{ interpreters, repositoryUrls, branch },
      },
      this.#last?.cache,
    );
  }

  readonly #contentsOf = (batch: DocumentBatch): BatchContents => {
    const known = this.#contents.get(batch);
    if (known) return known;
    const contents = classifyBatch(batch, {
      defaultNamespace: this.#options.defaultNamespace ?? "default",
      extensions: this.#extensions,
      schemas: this.#schemas,
      interpreters: this.#interpreters,
      isKeyless: this.#options.allowEncrypted && !this.#options.ageKeyFile && !this.#options.useSops,
      earlier: this.#last?.objects,
    });
    this.#contents.set(batch, contents);
    return contents;
  };

  /** An invalid policy or translation fails its unit, and the commit is then put together again without that. */
  async #assemble(outsideUnits: readonly DocumentBatch[], graph: UnitGraph | undefined): Promise<Assembly> {
    const batches = graph ? [...outsideUnits, ...graph.batches()] : outsideUnits;
    const last = this.#last;
    const contents = batches.map((batch, at) =>
      last?.batches[at] === batch ? (last.contents[at] as BatchContents) : this.#contentsOf(batch),
    );
    const written = (last && updateObjectSet(last.written, last.contents, contents)) ?? buildObjectSet(contents);
    const { translators } = this.#extensions;
    const translation = await translate(contents, written, { translators, contentsOf: this.#contentsOf, graph });
    if (!translation) return this.#assemble(outsideUnits, graph);

    const { special, objectSet } = translation;
    // The graph has already compared the units with each other.
    const documents = special.flatMap((one) => one.belayDocuments).filter((one) => !graph || !configuresRenderer(one));
    const failedUnit = graph?.firstFailed;
    const assigner = last?.assigner.isFor(documents, failedUnit)
      ? last.assigner
      : new PolicyAssigner(documents, failedUnit, this.#extensions, last?.assigner);
    const assigned = assigner.assign(objectSet, graph?.hasFailure || special.some(({ isPartial }) => isPartial));
    // An invalid policy may be the cause of a workload's error, so its unit fails first.
    if (graph?.fail(assigner.catalog.findings) || graph?.fail(assigned.findings))
      return this.#assemble(outsideUnits, graph);
    return { ...translation, batches, contents, written, assigner, assigned };
  }
}

export function createReader(options: ReaderOptions, extensions: ReaderExtensions): SourceReader {
  return new IncrementalReader(options, extensions);
}
