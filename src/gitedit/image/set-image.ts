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
import { isEncrypted } from "../../source/sops/format.ts";
import { LIMITS } from "../../yaml/limits.ts";
import { findChangedBelayDocument } from "../compare.ts";
import { EditableFile } from "../editor/editable-file.ts";
import { locateObject, withObject } from "../editor/objects.ts";
import { type ImageChange, type ImageRequest, planImageChange, withImage } from "./change.ts";
import { helmProposals, type Inputs, kustomizeProposals } from "./proposals.ts";

export interface ImageEdit {
  /** `namespace/Kind/name`. */
  workload: string;
  key: string;
  image: string;
  /** Empty when the workload has that image already. */
  changes: FileChanges;
}

const MAX_TRIALS = 12;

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

/** An encrypted file cannot be edited without breaking its MAC. */
async function openEditableFiles(tree: Tree, files: readonly string[]): Promise<Inputs> {
  const paths = [...new Set(files)].filter((path) => /\.(ya?ml|json)$|Kustomization$/i.test(path));
  const inputs = new Map<string, EditableFile>();
  for (const [index, bytes] of (await tree.read(paths, LIMITS.fileBytes)).entries()) {
    const draft = Buffer.isBuffer(bytes) ? EditableFile.open(bytes) : undefined;
    if (draft && !draft.documents.some(({ node }) => isEncrypted(node.value)))
      inputs.set(paths[index] as string, draft);
  }
  return inputs;
}

function* editsFor(
  { asRead, at, origin }: DeclaredObject,
  inputs: Inputs,
  change: ImageChange,
): Generator<[string, Buffer]> {
  if (!origin) {
    const draft = inputs.get(at.file);
    const found = draft && locateObject(draft, asRead);
    const edited = draft && found && withObject(draft, found, withImage(asRead, change));
    if (edited) yield [at.file, edited.bytes()];
    return;
  }
  const proposals = origin.via === "helm" ? helmProposals(inputs, change) : kustomizeProposals(origin, inputs, change);
  for (const { file, index, value } of proposals) {
    const draft = inputs.get(file);
    const edited = draft?.withDocumentValue(index, { value });
    if (edited && edited !== draft) yield [file, edited.bytes()];
  }
}

/** Charts repeat the tag in labels and variables. That may follow it in the workload, and on others' own metadata. */
function followsTag(before: unknown, after: unknown, { from, to }: ImageChange): boolean {
  if (typeof before !== "string" || !from.tag) return false;
  return [before.replaceAll(from.tag, to.tag ?? ""), before.replaceAll(formatImage(from), formatImage(to))].includes(
    after as string,
  );
}

/** What else an edit would do, if anything. */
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
 * The smallest edit that gives a workload another image: in its manifest, a kustomization or a chart's values.
 * It is proven by reading the result, in which nothing else may have moved. The reader is left as it was.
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

  const inputs = await openEditableFiles(tree, declared.origin?.inputs ?? [declared.at.file]);
  const tried: Buffer[] = [];
  let reason = declared.origin?.via === "sops" ? "its file is encrypted" : "no value was found that sets it";
  for (const [file, bytes] of editsFor(declared, inputs, change)) {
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
