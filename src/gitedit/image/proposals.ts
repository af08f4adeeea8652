import { formatImage, type ImageReference } from "../../base/image-reference.ts";
import {
  type Fields,
  fieldsOf,
  isFields,
  itemsOf,
  mapScalars,
  type ValuePath,
  valueAt,
  withValue,
} from "../../base/value.ts";
import { folderOf, isInside, nameOf, resolveFrom } from "../../source/files/paths.ts";
import type { RenderOrigin } from "../../source/renderers/batch.ts";
import type { EditableFile } from "../editor/editable-file.ts";
import type { ImageChange } from "./change.ts";

/** A new value for one document, which may give the wanted image. Only rendering can tell. */
export interface Proposal {
  file: string;
  index: number;
  value: unknown;
}

/** The input files that can be edited, outermost first. */
export type Inputs = ReadonlyMap<string, EditableFile>;

function documentsOf(inputs: Inputs): Proposal[] {
  return [...inputs].flatMap(([file, { documents }]) =>
    documents.map(({ node }, index) => ({ file, index, value: node.value })),
  );
}

function withImageEntry(entry: Fields, { from, to }: ImageChange): Fields {
  const newName = to.repository === from.repository ? entry.newName : to.repository;
  return { ...entry, newName, newTag: to.tag, digest: to.digest };
}

/** The image spelled out in a manifest or a patch, also one inside a string. */
function* spelledOut(documents: Proposal[], { from, to }: ImageChange): Generator<Proposal> {
  const whole = new RegExp(`(?<![\\w./:@-])${formatImage(from).replace(/[^\w]/g, "\\$&")}(?![\\w./:@-])`, "g");
  const replace = (scalar: unknown, path: ValuePath): unknown => {
    const canHold = ["image", "value", "patch"].includes(String(path.at(-1))) || path[0] === "patchesStrategicMerge";
    return canHold && typeof scalar === "string" ? scalar.replace(whole, formatImage(to)) : scalar;
  };
  for (const document of documents) yield { ...document, value: mapScalars(document.value, replace) };
}

/** A base outside the kustomization's folder may serve other clusters, so it is overridden and never edited. */
export function* kustomizeProposals({ root }: RenderOrigin, inputs: Inputs, change: ImageChange): Generator<Proposal> {
  const { repository } = change.from;
  const own = documentsOf(inputs).filter(({ file }) => isInside(file, folderOf(root)));
  for (const document of own) {
    for (const [index, entry] of itemsOf(valueAt(document.value, ["images"]))
      .map(fieldsOf)
      .entries()) {
      if ((entry.newName ?? entry.name) !== repository) continue;
      yield { ...document, value: withValue(document.value, ["images", index], withImageEntry(entry, change)) };
    }
  }
  yield* spelledOut(own, change);
  for (const document of own.filter(({ file }) => file === root)) {
    const images = [...itemsOf(valueAt(document.value, ["images"])), withImageEntry({ name: repository }, change)];
    yield { ...document, value: withValue(document.value, ["images"], images) };
  }
}

/** Values to set together. */
type Setting = [ValuePath, string][];

/** Charts often keep the registry in a value of its own, or in their templates. */
function namesRepository(value: unknown, { repository }: ImageReference): value is string {
  return typeof value === "string" && (repository === value || repository.endsWith(`/${value}`));
}

function partsSetting(fields: Fields, path: ValuePath, { from, to }: ImageChange): Setting | undefined {
  const key = ["repository", "image", "name"].find((name) => namesRepository(fields[name], from));
  if (!key) return undefined;
  const registry = from.repository.slice(0, -String(fields[key]).length);
  const hasDigestField = Object.hasOwn(fields, "digest");
  const tag = hasDigestField || !to.digest ? to.tag : `${to.tag ?? ""}@${to.digest}`;
  const setting: Setting = tag === undefined ? [] : [[[...path, "tag"], tag]];
  if (hasDigestField && to.digest !== from.digest) setting.push([[...path, "digest"], to.digest ?? ""]);
  if (to.repository === from.repository) return setting;
  if (to.repository.startsWith(registry)) return [...setting, [[...path, key], to.repository.slice(registry.length)]];
  const [newRegistry = "", ...rest] = to.repository.split("/");
  return [...setting, [[...path, "registry"], newRegistry], [[...path, key], rest.join("/")]];
}

/** The ways in which values may be giving the image: whole, as a repository beside a tag, or as a tag alone. */
function* settingsIn(value: unknown, path: ValuePath, change: ImageChange): Generator<Setting> {
  const { from, to } = change;
  if (value === formatImage(from)) yield [[path, formatImage(to)]];
  else if (typeof value !== "object" && String(value) === from.tag && to.tag) yield [[path, to.tag]];
  const parts = isFields(value) ? partsSetting(value, path, change) : undefined;
  if (parts) yield parts;
  const inner = Array.isArray(value) ? value.entries() : Object.entries(fieldsOf(value));
  for (const [step, item] of inner) yield* settingsIn(item, [...path, step], change);
}

/** Where a release's values are written, the strongest first. */
function valueHolders(chart: Proposal, documents: Proposal[]): { document: Proposal; at: ValuePath }[] {
  const files = itemsOf(valueAt(chart.value, ["spec", "valuesFiles"])).map((file) =>
    resolveFrom(folderOf(chart.file), String(file)),
  );
  const inFiles = files.reverse().flatMap((file) => documents.filter((document) => document.file === file));
  const inline = { document: chart, at: ["spec", "values"] };
  const holders = inFiles.map((document) => ({ document, at: [] }));
  return valueAt(chart.value, inline.at) ? [inline, ...holders] : [...holders, inline];
}

/** A chart may serve other releases, so its own values are overridden and never edited. */
export function* helmProposals(inputs: Inputs, change: ImageChange): Generator<Proposal> {
  const documents = documentsOf(inputs);
  const isDefaults = (file: string): boolean =>
    nameOf(file) === "values.yaml" && inputs.has(file.replace(/values\.yaml$/, "Chart.yaml"));
  const defaults = documents.filter(({ file }) => isDefaults(file)).map(({ value }) => value);
  for (const chart of documents.filter(({ value }) => valueAt(value, ["kind"]) === "HelmChart")) {
    const holders = valueHolders(chart, documents);
    const written = holders.map(({ document, at }) => valueAt(document.value, at));
    // What `helm create` starts every chart with, for a chart whose own values are not at hand.
    const usual = { image: { repository: change.from.repository } };
    for (const setting of [...written, ...defaults, usual].flatMap((values) => [...settingsIn(values, [], change)])) {
      const holder =
        holders.find((_, index) => setting.some(([path]) => valueAt(written[index], path) !== undefined)) ?? holders[0];
      if (!holder) continue;
      const { document, at } = holder;
      yield {
        ...document,
        value: setting.reduce((value, [path, text]) => withValue(value, [...at, ...path], text), document.value),
      };
    }
  }
}
