// Follows Includes and HelmCharts, and the documents that their output declares, until none is left.
import { availableParallelism } from "node:os";
import { deepEqual } from "../../base/digest.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { formatLocation } from "../../base/problem.ts";
import { valueAt } from "../../base/value.ts";
import { DocumentIndex } from "../document-index.ts";
import { hasErrors } from "../findings.ts";
import { RemoteUnavailable } from "../remote/port.ts";
import { type DocumentBatch, errorAt } from "../renderers/batch.ts";
import type { ConfigRef } from "../renderers/config.ts";
import { plain } from "../renderers/plain/renderer.ts";
import type { RendererDocument } from "../renderers/port.ts";
import { type ForeignUnit, failWith, Interpretation, nativeDraft, type Site } from "./declarations.ts";
import { loadAgeKeys } from "./decryption.ts";
import { failureOf, lineageOf, type UnitDraft, type UnitHost, unitKey } from "./draft.ts";
import { UnitGraph } from "./graph.ts";
import { type Include, type IncludeOutput, renderInclude } from "./include.ts";
import { mayCover, onlyPolicies, RootFiles } from "./root-files.ts";
import { configRefsOf, loadVariables, NO_VARIABLES, shapeBatches } from "./shape.ts";

const MAX_DEPTH = 20;
const MAX_UNITS = 10_000;

type Renderable = UnitDraft & { document: RendererDocument };

const isInclude = ({ ref }: UnitDraft): boolean => ref.kind === "Include";

/** Removes the items that match from the list, and returns them. */
function take<Item>(list: Item[], matches: (item: Item) => boolean): Item[] {
  const taken: Item[] = [];
  for (const item of list.splice(0)) (matches(item) ? taken : list).push(item);
  return taken;
}

/** Whether the unit is one that includes itself, seen again in its own output, perhaps in another namespace. */
function repeatsAncestor(draft: UnitDraft): boolean {
  const pathOf = ({ document }: UnitDraft): unknown => valueAt(document?.spec, ["path"]);
  return [...lineageOf(draft.parent)].some(
    (one) =>
      deepEqual(one.ref, draft.ref) ||
      (one.ref.name === draft.ref.name && deepEqual(one.at, draft.at) && pathOf(one) === pathOf(draft)),
  );
}

class Expander {
  readonly #host: UnitHost;
  readonly #interpretation: Interpretation;
  readonly #rootFiles: RootFiles;
  /** By `unitKey`. */
  readonly #drafts = new Map<string, UnitDraft>();
  readonly #toInterpret: ForeignUnit[] = [];
  readonly #toRender: Renderable[] = [];
  /** Units in files under `--path` that an Include may give too, in another form. */
  readonly #postponed: UnitDraft[] = [];
  readonly #rendered = new Map<UnitDraft, IncludeOutput>();

  constructor(host: UnitHost) {
    this.#host = host;
    this.#interpretation = new Interpretation(host);
    this.#rootFiles = new RootFiles(host.root);
  }

  async expand(rootBatches: readonly DocumentBatch[]): Promise<{ graph: UnitGraph; rootFiles: RootFiles }> {
    const native = rootBatches.flatMap((declaredBy) => this.#declaredIn({ declaredBy, parent: undefined }));
    const first = [...native, ...(await this.#interpret(false))];
    for (const draft of first) {
      const isCovered = !mayCover(draft, draft.declaredBy) && first.some((other) => mayCover(other, draft.declaredBy));
      if (isCovered) this.#postponed.push(draft);
      else this.#add(draft);
    }
    while (await this.#step()) this.#host.passFor(plain).signal?.throwIfAborted();
    const taken = rootBatches.filter((batch) => this.#rootFiles.isTaken(batch));
    const graph = new UnitGraph([...this.#drafts.values()], { all: rootBatches, taken }, this.#host);
    return { graph, rootFiles: this.#rootFiles };
  }

  /**
   * Does the work that depends least on what is still unknown. A unit that needs a ConfigMap, a Secret or a source
   * waits for it as long as another unit may still give it. Returns false when there is nothing left to do.
   */
  async #step(): Promise<boolean> {
    for (const draft of await this.#interpret(false)) this.#add(draft);
    const isReady = ({ document }: Renderable): boolean => this.#missingConfig(document).length === 0;
    for (const choose of [
      () => take(this.#toRender, (draft) => isInclude(draft) && isReady(draft)),
      () => this.#takeWaitingIncludes(),
      () => take(this.#toRender, isReady),
      () => this.#toRender.splice(0),
    ]) {
      const drafts = await choose();
      if (drafts.length === 0) continue;
      await this.#render(drafts);
      return true;
    }
    take(this.#postponed, ({ declaredBy }) => this.#rootFiles.isTaken(declaredBy));
    const revived = this.#postponed.filter(({ declaredBy }) => declaredBy === this.#postponed[0]?.declaredBy);
    const hasWork = revived.length + this.#toInterpret.length > 0;
    take(this.#postponed, (draft) => revived.includes(draft));
    for (const draft of revived.length > 0 ? revived : await this.#interpret(true)) this.#add(draft);
    return hasWork;
  }

  #missingConfig(document: RendererDocument): ConfigRef[] {
    const { findConfig } = this.#host.passFor(plain);
    return configRefsOf(document).filter(({ kind, namespace, name }) => !findConfig(kind, namespace, name));
  }

  /** The Includes whose variables no other waiting Include holds, or else all of them. */
  async #takeWaitingIncludes(): Promise<Renderable[]> {
    const waiting = this.#toRender.filter(isInclude);
    await this.#build(waiting);
    const outputOf = (draft: UnitDraft): DocumentBatch[] => this.#rendered.get(draft)?.batches ?? [];
    const outputs = waiting.map((draft) => {
      const index = new DocumentIndex(this.#host.defaultNamespace);
      index.add(outputOf(draft));
      return { draft, index };
    });
    const needsAnother = (draft: Renderable): boolean =>
      this.#missingConfig(draft.document).some(({ kind, namespace, name }) =>
        outputs.some((other) => other.draft !== draft && other.index.findConfig(kind, namespace, name)),
      );
    const independent = waiting.filter((draft) => !needsAnother(draft));
    const chosen = new Set(independent.length > 0 ? independent : waiting);
    // An Include may hold its own variables, which are then read as they are written.
    for (const draft of chosen) this.#host.index(outputOf(draft));
    return take(this.#toRender, (draft) => chosen.has(draft));
  }

  /** Queues the other tools' units in the batch, and returns Belay's own. */
  #declaredIn(site: Site): UnitDraft[] {
    const { hasOnlyObjects, rendererDocuments } = this.#host.contentsOf(site.declaredBy);
    if (hasOnlyObjects) return [];
    for (const foreign of this.#interpretation.add(site)) this.#toInterpret.push(foreign);
    return rendererDocuments.map((document) => nativeDraft(document, site));
  }

  async #interpret(isLastTry: boolean): Promise<UnitDraft[]> {
    const queued = this.#toInterpret.splice(0);
    const wanted = queued.filter(({ parent, declaredBy }) => parent || !this.#rootFiles.isTaken(declaredBy));
    const results = await mapConcurrently(wanted, (foreign) => this.#interpretation.interpret(foreign, isLastTry), 4);
    if (!isLastTry)
      for (const [index, foreign] of wanted.entries()) if (!results[index]) this.#toInterpret.push(foreign);
    const drafts = results.flatMap((one) => one ?? []);
    if (!isLastTry || ![...this.#drafts.values()].some(({ isIncomplete }) => isIncomplete)) return drafts;
    // With `--offline`, what these still lack may be in a source that was not fetched.
    return drafts.map((draft) => ({
      ...draft,
      isIncomplete: hasErrors(draft.findings),
      findings: draft.findings.map((one) => (one.severity === "error" ? { ...one, severity: "warning" } : one)),
    }));
  }

  #add(draft: UnitDraft): void {
    if (repeatsAncestor(draft)) return;
    const first = this.#drafts.get(unitKey(draft.ref));
    if (first) {
      if (deepEqual(first.document?.spec, draft.document?.spec) && !failureOf(draft) === !failureOf(first)) return;
      const message = `${draft.id} is also defined at ${formatLocation(first.at)}`;
      first.findings.push(errorAt(draft.at, message, "Rename or remove one."));
      return;
    }
    if ([...lineageOf(draft)].length > MAX_DEPTH || this.#drafts.size >= MAX_UNITS) {
      const message = `there are over ${MAX_UNITS} Includes and charts, or they are nested over ${MAX_DEPTH} deep`;
      draft.findings.push(errorAt(draft.at, message, "Check for one that includes itself under a new name."));
    }
    this.#drafts.set(unitKey(draft.ref), draft);
    if (draft.document && !failureOf(draft)) this.#toRender.push(draft as Renderable);
    else this.#rootFiles.record(draft, []);
  }

  async #build(includes: readonly Renderable[]): Promise<void> {
    const build = async (draft: Renderable): Promise<void> => {
      if (this.#rendered.has(draft)) return;
      this.#rendered.set(draft, { batches: [], unlisted: [] });
      const { ageKeys, findings } = await loadAgeKeys(draft.document as Include, this.#host.passFor(plain));
      draft.findings.push(...findings);
      const passFor: UnitHost["passFor"] = (...args) => ({ ...this.#host.passFor(...args), ageKeys });
      await renderInclude(draft.document as Include, { ...this.#host, passFor }).then(
        (output) => this.#rendered.set(draft, output),
        (error) => failWith(draft, error),
      );
    };
    await mapConcurrently(includes, build, availableParallelism());
  }

  /** The renderer gets all its documents at once. If a source is down, it gets each alone, so that the others go on. */
  async #template(drafts: readonly Renderable[]): Promise<void> {
    const renderer = this.#host.renderers.find(({ documents }) => documents?.kind === drafts[0]?.ref.kind);
    if (!renderer?.documents) return;
    const documents = drafts.map(({ document }) => document);
    try {
      const batches = await renderer.documents.render(documents, this.#host.passFor(renderer));
      for (const [at, draft] of drafts.entries())
        this.#rendered.set(draft, { batches: batches.slice(at, at + 1), unlisted: [] });
    } catch (error) {
      if (!(error instanceof RemoteUnavailable)) throw error;
      if (drafts[0] && drafts.length === 1) failWith(drafts[0], error);
      else await mapConcurrently(drafts, (draft) => this.#template([draft]), availableParallelism());
    }
  }

  async #render(drafts: readonly Renderable[]): Promise<void> {
    await this.#build(drafts.filter(isInclude));
    for (const kind of new Set(drafts.filter((draft) => !isInclude(draft)).map(({ ref }) => ref.kind))) {
      await this.#template(drafts.filter(({ ref }) => ref.kind === kind));
    }
    for (const draft of drafts) {
      const { batches, unlisted } = this.#rendered.get(draft) ?? { batches: [], unlisted: [] };
      await this.#accept(draft, [...batches, ...unlisted.map(onlyPolicies)]).catch((error) => failWith(draft, error));
      this.#rootFiles.record(draft, [...batches, ...unlisted]);
    }
    for (const parent of drafts) {
      for (const declaredBy of parent.batches)
        for (const child of this.#declaredIn({ declaredBy, parent })) this.#add(child);
    }
  }

  /** A unit gives all of its objects or none. */
  async #accept(draft: Renderable, raws: readonly DocumentBatch[]): Promise<void> {
    if (failureOf(draft)) return;
    const loaded = isInclude(draft) && (await loadVariables(draft.document as Include, this.#host.passFor(plain)));
    if (loaded) draft.findings.push(...loaded.findings);
    const batches = shapeBatches(raws, draft, loaded ? loaded.variables : NO_VARIABLES, this.#host);
    const findings = batches.flatMap((batch) => this.#host.contentsOf(batch).findings);
    draft.isIncomplete = raws.some(({ isIncomplete }) => isIncomplete);
    if (draft.isIncomplete || hasErrors(findings)) draft.findings = draft.findings.concat(findings);
    else draft.batches = batches;
    this.#host.index(draft.batches);
  }
}

/** `rootBatches` are those of the files under `--path`. */
export function expandUnits(
  rootBatches: readonly DocumentBatch[],
  host: UnitHost,
): Promise<{ graph: UnitGraph; rootFiles: RootFiles }> {
  return new Expander(host).expand(rootBatches);
}
