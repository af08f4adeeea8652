import { digest } from "../base/digest.ts";
import { changedKeys } from "../base/overlay-map.ts";
import type { Finding } from "../base/problem.ts";
import { type ParsedFile, parseFile } from "../yaml/file.ts";
import { childOf, folderOf, isInside, nameOf, parentFoldersOf } from "./files/paths.ts";
import { ReadCache } from "./files/read-cache.ts";
import type { ResolvedTree } from "./files/resolved-tree.ts";
import { type FileSelection, type IgnoreRules, POLICY_FOLDER, selectFiles } from "./files/select.ts";
import { catchAsFinding, type DocumentBatch } from "./renderers/batch.ts";
import { type ChartLayout, resolveChartLayout } from "./renderers/helm/layout.ts";
import {
  chartSourceOf,
  type HelmRelease,
  placeInSpec,
  type RemoteChart,
  valuesFilesOf,
} from "./renderers/helm/release.ts";
import { findInputs, type KustomizationInputs } from "./renderers/kustomize/inputs.ts";
import { type PlainFile, readPlainFile } from "./renderers/plain/renderer.ts";
import type { RenderContext } from "./renderers/port.ts";

/** The result of a pass that had no error and no symlink. */
interface Collection {
  files: ResolvedTree["files"];
  batches: readonly DocumentBatch[];
  /** The files that bear on nothing but their own batch, with its index. */
  plain: ReadonlyMap<string, PlainFile & { index: number }>;
}

/** What one pass over a tree leaves for the next. It holds no file's text. */
export interface Remembered {
  batches: ReadCache<DocumentBatch>;
  outlines: ReadCache<ParsedFile>;
  ignores: ReadCache<IgnoreRules>;
  downloads: ReadCache<Buffer>;
  collection?: Collection;
}

export interface CollectorOptions extends RenderContext {
  /** The folder to read. */
  root: string;
  releasesIn(batch: DocumentBatch): readonly HelmRelease[];
}

/** Files loaded at once, which bounds the text in memory on a first read. */
const FILES_AT_ONCE = 1000;

const notice = (file: string, message: string, remedy: string): Finding => ({
  severity: "notice",
  message,
  remedy,
  at: { file },
});

const hasErrors = ({ findings }: DocumentBatch): boolean => findings.some(({ severity }) => severity === "error");

function enclosing(path: string, folders: ReadonlySet<string>): string | undefined {
  return folders.size === 0 ? undefined : [...parentFoldersOf(path)].find((folder) => folders.has(folder));
}

/** One pass over a tree: decides what each file is, and parses or renders what has changed since the last pass. */
export class Collector {
  readonly remembered: Remembered;
  readonly #options: CollectorOptions;
  readonly #earlier: Collection | undefined;
  readonly #findings: Finding[] = [];
  /** What was parsed to learn what a kustomization or chart takes in. */
  readonly #outlined = new Set<string>();
  /** What kustomizations and charts take in, with symlinks resolved. None of it is a plain manifest too. */
  readonly #consumed = new Set<string>();

  constructor(options: CollectorOptions, earlier?: Remembered) {
    this.#options = options;
    this.#earlier = earlier?.collection;
    this.remembered = {
      batches: new ReadCache(earlier?.batches),
      outlines: new ReadCache(earlier?.outlines),
      ignores: new ReadCache(earlier?.ignores),
      downloads: new ReadCache(earlier?.downloads),
    };
  }

  async collect(): Promise<readonly DocumentBatch[]> {
    const amended = this.#earlier && !this.#options.view.hasLinks ? await this.#amend(this.#earlier) : undefined;
    return amended ?? this.#collectAll();
  }

  /** The earlier result with some batches replaced. Undefined unless the commit only edits plain manifests. */
  async #amend(earlier: Collection): Promise<DocumentBatch[] | undefined> {
    const { view, releasesIn } = this.#options;
    const edited = changedKeys(earlier.files, view.files, (a, b) => a.id === b.id);
    const files = edited?.flatMap((path) => earlier.plain.get(path) ?? []);
    if (!files || files.length !== edited?.length) return undefined;
    const fresh = await this.#plainFiles(files);
    const batches = [...earlier.batches];
    for (const { path, index } of files) {
      const [before, after] = [batches[index] as DocumentBatch, fresh.get(path) as DocumentBatch];
      if (hasErrors(after) || releasesIn(before).length + releasesIn(after).length > 0) return undefined;
      batches[index] = after;
    }
    const { collection: _, ...memos } = this.remembered;
    for (const memo of Object.values(memos)) memo.keepAll();
    this.remembered.collection = { ...earlier, files: view.files, batches };
    return batches;
  }

  async #collectAll(): Promise<DocumentBatch[]> {
    const { view, root, releasesIn } = this.#options;
    const selection = await selectFiles(view, root, this.remembered.ignores);
    const charts = new Set(selection.charts);
    const kustomizations = selection.kustomizations.filter((file) => enclosing(file, charts) === undefined);
    const built = await this.#kustomizations(kustomizations);
    const remaining = this.#remaining(selection, kustomizations);
    const plain = await this.#plainFiles(remaining);
    const templated: DocumentBatch[] = [];
    for (const release of [...plain.values(), ...built].flatMap(releasesIn)) {
      templated.push(await catchAsFinding(release.document.at, () => this.#release(release)));
    }
    for (const folder of selection.charts) {
      const file = view.realPath(childOf(folder, "Chart.yaml"));
      if (this.#consumed.has(file) || enclosing(folder, charts) !== undefined) continue;
      this.#findings.push(notice(file, "the chart is not applied", "Declare it with a HelmChart document."));
    }
    for (const path of this.#consumed) plain.delete(path);
    const general = { documents: [], findings: [...selection.findings, ...this.#findings] };
    const batches = [...plain.values(), ...built, ...templated, general];
    this.#note(
      batches,
      remaining.filter(({ path }) => plain.has(path)),
    );
    return batches;
  }

  /** `files` are those of the first batches. */
  #note(batches: readonly DocumentBatch[], files: readonly PlainFile[]): void {
    const { view } = this.#options;
    if (view.hasLinks || batches.some(hasErrors)) return;
    const plain = new Map(
      files.map(({ path, whyNotApplied }, index) => [path, { path, unapplied: whyNotApplied, index }]),
    );
    for (const path of this.#outlined) plain.delete(path);
    this.remembered.collection = { files: view.files, batches, plain };
  }

  #idOf(path: string): string {
    return this.#options.view.files.get(path)?.id ?? "";
  }

  /** A batch with errors is made afresh each time, since the cause may be a key that has been put right. */
  #keep(name: string, stamp: string, batch: DocumentBatch): DocumentBatch {
    return hasErrors(batch) ? batch : this.remembered.batches.set(name, stamp, batch);
  }

  #stampOf(paths: Iterable<string>): string {
    return digest([...paths].map((path) => [path, this.#options.view.realPath(path), this.#idOf(path)]));
  }

  readonly #outline = (path: string): Promise<ParsedFile> => {
    const { view } = this.#options;
    this.#outlined.add(path);
    return this.remembered.outlines.ensure(view.realPath(path), this.#idOf(path), async () => {
      const [bytes = Buffer.alloc(0)] = await view.read([path]);
      return parseFile(view.realPath(path), bytes, { keepLines: () => true, lists: false });
    });
  };

  /** Builds the outermost kustomizations that no other refers to. */
  async #kustomizations(files: string[]): Promise<DocumentBatch[]> {
    const { view } = this.#options;
    const folders = new Set(files.map(folderOf));
    const surveys: KustomizationInputs[] = [];
    for (const file of files) surveys.push(await findInputs(file, { view, parse: this.#outline }));
    const outermost = surveys.filter(
      ({ file, isComponent }) => !isComponent && enclosing(folderOf(file), folders) === undefined,
    );
    const users = (file: string): KustomizationInputs[] =>
      outermost.filter((survey) => survey.file !== file && survey.inputs.has(file));
    // Kustomizations that refer to each other stay, so that Kustomize reports the cycle.
    const roots = outermost.filter(({ file, inputs }) => users(file).every((user) => inputs.has(user.file)));
    for (const { inputs } of roots) for (const path of inputs.keys()) this.#consumed.add(view.realPath(path));
    for (const { file } of surveys.filter((survey) => !this.#consumed.has(view.realPath(survey.file)))) {
      this.#findings.push(notice(file, "not applied: no kustomization lists this one", "List its folder in one."));
    }
    const batches: DocumentBatch[] = [];
    for (const survey of roots) batches.push(await this.#kustomization(survey));
    return batches;
  }

  async #kustomization(survey: KustomizationInputs): Promise<DocumentBatch> {
    if (survey.findings.length > 0) return { documents: [], findings: survey.findings };
    const [name, stamp] = [`kustomize:${survey.file}`, this.#stampOf(survey.inputs.keys())];
    const known = this.remembered.batches.get(name, stamp);
    if (known) return known;
    const { buildKustomization } = await import("./renderers/kustomize/build.ts");
    return this.#keep(
      name,
      stamp,
      await catchAsFinding({ file: survey.file }, () => buildKustomization(survey, this.#options)),
    );
  }

  /** The files that no kustomization or chart has taken, each once, however many links lead to it. */
  #remaining(selection: FileSelection, kustomizations: string[]): PlainFile[] {
    const { view, root } = this.#options;
    const [charts, owned] = [new Set(selection.charts), new Set(kustomizations.map(folderOf))];
    const files = new Map<string, PlainFile>();
    for (const seen of selection.manifests) {
      const path = view.realPath(seen);
      if (this.#consumed.has(path) || enclosing(seen, charts) !== undefined) continue;
      let whyNotApplied: string | undefined;
      if (!isInside(seen, root)) whyNotApplied = `only Belay's own documents are read from ${POLICY_FOLDER}/`;
      else if (enclosing(seen, owned) !== undefined) whyNotApplied = `the kustomization does not list ${nameOf(seen)}`;
      if (!whyNotApplied || !files.has(path)) files.set(path, { path, whyNotApplied });
    }
    return [...files.values()];
  }

  async #plainFiles(files: PlainFile[]): Promise<Map<string, DocumentBatch>> {
    const { view, signal } = this.#options;
    const stampOf = ({ path, whyNotApplied }: PlainFile): string => this.#idOf(path) + (whyNotApplied ?? "");
    const batches = new Map<string, DocumentBatch>();
    const missing: PlainFile[] = [];
    for (const file of files) {
      const known = this.remembered.batches.get(file.path, stampOf(file));
      // A stand-in keeps the file's turn in the order.
      batches.set(file.path, known ?? { documents: [], findings: [] });
      if (!known) missing.push(file);
    }
    for (let from = 0; from < missing.length; from += FILES_AT_ONCE) {
      signal?.throwIfAborted();
      const some = missing.slice(from, from + FILES_AT_ONCE);
      const contents = await view.read(some.map(({ path }) => path));
      for (const [index, file] of some.entries()) {
        const batch = await readPlainFile(file, contents[index] as Buffer, this.#options);
        batches.set(file.path, this.#keep(file.path, stampOf(file), batch));
      }
    }
    return batches;
  }

  async #release(release: HelmRelease): Promise<DocumentBatch> {
    const { view } = this.#options;
    const valuesFiles = valuesFilesOf(release, view);
    for (const path of valuesFiles) this.#consumed.add(view.realPath(path));
    const chart = chartSourceOf(release, view);
    if ("folder" in chart) this.#consumed.add(view.realPath(childOf(chart.folder, "Chart.yaml")));
    const layout = await resolveChartLayout(chart, { view, parse: this.#outline });
    const paths = [...valuesFiles, ...[...layout.files.values()].filter((source) => typeof source === "string")];
    for (const path of paths) this.#consumed.add(view.realPath(path));
    this.#keepDownloads(layout);

    const name = `helm:${release.namespace}/${release.name}`;
    const stamp = digest([
      release.spec,
      release.document.at,
      release.document.decrypted,
      release.declaredIn,
      this.#stampOf(paths),
    ]);
    const known = this.remembered.batches.get(name, stamp);
    if (known) return known;
    const { templateChart } = await import("./renderers/helm/template.ts");
    const pull = (chart: RemoteChart): Promise<Buffer> => this.#pull(chart, release);
    const batch = await templateChart({ release, layout, valuesFiles, pull }, this.#options);
    const inputs = [...release.declaredIn, ...paths.map(view.realPath)];
    return this.#keep(name, stamp, { ...batch, origin: { via: "helm", root: release.document.at.file, inputs } });
  }

  /** A chart that is still declared is not downloaded again when only its values change, as they do in a revert. */
  #keepDownloads({ files }: ChartLayout): void {
    for (const source of files.values())
      if (typeof source !== "string") this.remembered.downloads.get(digest(source), "");
  }

  #pull(chart: RemoteChart, release: HelmRelease): Promise<Buffer> {
    return this.remembered.downloads.ensure(digest(chart), "", async () => {
      const { pullChart } = await import("./renderers/helm/pull.ts");
      return pullChart(chart, placeInSpec(release, "chart"), this.#options);
    });
  }
}
