import { formatImage } from "../../base/image-reference.ts";
import { describeRef, refOf } from "../../base/object.ts";
import { formatFinding, Problem } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { differences, formatPath, type ValuePath, valueAt } from "../../base/value.ts";
import { matchesWorkload, workloadId } from "../../base/workload-id.ts";
import type { FileChanges, Tree } from "../../git/port.ts";
import { isWorkload } from "../../release/workloads/registry.ts";
import { withChanges } from "../../source/files/memory-tree.ts";
import type { DeclaredObject, Source, SourceReader } from "../../source/port.ts";
import type { Renderer } from "../../source/renderers/port.ts";
import { isEncrypted } from "../../source/sops/format.ts";
import { LIMITS } from "../../yaml/limits.ts";
import { findChangedBelayDocument } from "../compare.ts";
import { EditableFile } from "../editor/editable-file.ts";
import { locateObject, withObject } from "../editor/objects.ts";
import { inputTraitsOf } from "../input-traits.ts";
import { type ImageChange, type ImageRequest, planImageChange, withImage } from "./change.ts";

export interface ImageEdit {
  /** `namespace/Kind/name`. */
  workload: string;
  key: string;
  image: string;
  /** Empty when the workload has that image already. */
  changes: FileChanges;
}

const MAX_TRIALS = 12;

/** By path, in the order of the origin's `inputs`. */
type EditableInputs = ReadonlyMap<string, EditableFile>;

function findWorkload({ objects }: Source, given: string): [string, DeclaredObject] {
  const workloads = [...objects].filter(([, { object }]) => isWorkload(object));
  const named = workloads.filter(([, { object }]) => matchesWorkload(workloadId(object), given));
  if (named[0] && named.length === 1) return named[0];
  if (named.length > 1) {
    const remedy = `Use one of ${named.map(([, { object }]) => workloadId(object)).join(", ")}.`;
    throw new Problem(`several workloads are named ${given}`, { remedy, exitCode: 2 });
  }
  const names = workloads.map(([, { object }]) => object.metadata.name);
  const remedy =
    names.length > 0 ? didYouMean(given.replace(/.*\//, ""), [...new Set(names)]) : "Check the folder and --path.";
  throw new Problem(`there is no workload ${JSON.stringify(given)}`, { remedy, exitCode: 2 });
}

/** Skips encrypted files, since an edit would break their MAC. */
async function openEditableFiles(
  tree: Tree,
  files: readonly string[],
  renderers: readonly Renderer[],
): Promise<EditableInputs> {
  const paths = [...new Set(files)].filter((path) => inputTraitsOf(path, tree, renderers).isYaml);
  const inputs = new Map<string, EditableFile>();
  for (const [index, bytes] of (await tree.read(paths, LIMITS.fileBytes)).entries()) {
    const editable = Buffer.isBuffer(bytes) ? EditableFile.open(bytes) : undefined;
    if (editable && !editable.documents.some(({ node }) => isEncrypted(node.value)))
      inputs.set(paths[index] as string, editable);
  }
  return inputs;
}

/** Each edit that may give the wanted image, as a file's path and its new content. */
function* candidateEdits(
  { asRead, at, origin }: DeclaredObject,
  inputs: EditableInputs,
  change: ImageChange,
  renderers: readonly Renderer[],
): Generator<[string, Buffer]> {
  if (!origin) {
    const editable = inputs.get(at.file);
    const found = editable && locateObject(editable, asRead);
    const edited = editable && found && withObject(editable, found, withImage(asRead, change));
    if (edited) yield [at.file, edited.bytes()];
    return;
  }
  const documents = [...inputs].flatMap(([file, editable]) =>
    editable.documents.map(({ node }, index) => ({ file, index, value: node.value })),
  );
  const renderer = renderers.find(({ name }) => name === origin.via);
  for (const { file, index, value } of renderer?.proposeImageEdits?.(change, documents, origin) ?? []) {
    const editable = inputs.get(file);
    const edited = editable?.withDocumentValue(index, { value });
    if (edited && edited !== editable) yield [file, edited.bytes()];
  }
}

/** Whether a value changed only because it repeats the image or its tag, as a version label often does. */
function followsTag(before: unknown, after: unknown, { from, to }: ImageChange): boolean {
  if (typeof before !== "string" || !from.tag) return false;
  return [before.replaceAll(from.tag, to.tag ?? ""), before.replaceAll(formatImage(from), formatImage(to))].includes(
    after as string,
  );
}

/** Describes an unwanted change, if any. Repeats of the tag may change in the workload and in any object's metadata. */
function findSideEffect(before: Source, after: Source, key: string, change: ImageChange): string | undefined {
  for (const other of new Set([...before.objects.keys(), ...after.objects.keys()])) {
    const [was, is] = [before.objects.get(other)?.object, after.objects.get(other)?.object];
    const wanted = was && other === key ? withImage(was, change) : was;
    const mayFollow = (path: ValuePath): boolean => (other === key ? path.at(-1) !== "image" : path[0] === "metadata");
    for (const path of differences(wanted, is)) {
      if (mayFollow(path) && followsTag(valueAt(wanted, path), valueAt(is, path), change)) continue;
      const object = was ?? is;
      return `${path.length > 0 ? `${formatPath(path)} of ` : ""}${object && describeRef(refOf(object))}`;
    }
  }
  return findChangedBelayDocument(before, after);
}

/**
 * Finds the smallest edit that gives a workload another image, in its manifest or in the inputs of its renderer.
 * The edit is proven by reading the result, in which nothing else may have changed. The reader's cache is not affected.
 */
export async function setImage(
  tree: Tree,
  reader: SourceReader,
  name: string,
  request: ImageRequest,
  signal?: AbortSignal,
): Promise<ImageEdit> {
  const trials = reader.fork();
  const before = await trials.read(tree, signal);
  const error = before.findings.find(({ severity }) => severity === "error");
  if (error) throw new Problem(`the repository has an error: ${formatFinding(error)}`);
  const [key, declared] = findWorkload(before, name);
  const change = planImageChange(declared.object, request);
  const edit = { workload: workloadId(declared.object), key, image: formatImage(change.to) };
  if (edit.image === formatImage(change.from)) return { ...edit, changes: new Map() };

  const inputs = await openEditableFiles(tree, declared.origin?.inputs ?? [declared.at.file], reader.renderers);
  const tried: Buffer[] = [];
  let reason = declared.origin?.via === "sops" ? "its file is encrypted" : "no value was found that sets it";
  for (const [file, bytes] of candidateEdits(declared, inputs, change, reader.renderers)) {
    if (tried.some((other) => other.equals(bytes))) continue;
    if (tried.push(bytes) > MAX_TRIALS) break;
    const changes = new Map([[file, bytes]]);
    const after = await trials.read(withChanges(tree, changes), signal);
    const isSet = change.paths.every((path) => valueAt(after.objects.get(key)?.object, path) === edit.image);
    if (!isSet || after.findings.some(({ severity }) => severity === "error")) continue;
    const effect = findSideEffect(before, after, key, change);
    if (!effect) return { ...edit, changes };
    reason = `the edit would also change ${effect}`;
  }
  throw new Problem(`cannot set the image of ${edit.workload}: ${reason}`, {
    at: declared.at,
    remedy: "Make the edit by hand.",
  });
}
