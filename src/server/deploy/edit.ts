import { deepEqual } from "../../base/digest.ts";
import { describeRef, type KubeObject, keyOf, type ObjectRef, refOf } from "../../base/object.ts";
import { formatFinding, Problem } from "../../base/problem.ts";
import type { FileChanges, Tree } from "../../git/port.ts";
import { setImage } from "../../gitedit/image/set-image.ts";
import { withChanges } from "../../source/files/memory-tree.ts";
import { isInside, parentFoldersOf } from "../../source/files/paths.ts";
import type { Source, SourceReader } from "../../source/port.ts";
import { parseFile } from "../../yaml/file.ts";
import type { Caller } from "../auth/tokens.ts";
import { HttpError } from "../http-error.ts";
import { declaredWorkloads } from "../views.ts";
import type { DeployRequest } from "./request.ts";
import type { Upload } from "./uploads.ts";
import { type ProposedObjects, validateUploads } from "./validation.ts";

/** The watched branch's tip, and who wants to change it. */
export interface EditContext {
  tree: Tree;
  source: Source;
  reader: SourceReader;
  caller: Caller;
  /** `--path`, from the repository's root. */
  root: string;
  /** `namespace/Kind/name`. */
  workload: string;
  exists(ref: ObjectRef): Promise<boolean>;
  signal: AbortSignal;
}

const nameOf = (object: KubeObject): string => describeRef(refOf(object));

/** An upload may replace only a file in the token's folder that holds that one object and nothing else. */
async function fileFor({ part, object }: Upload, ground: EditContext, folder: string): Promise<string> {
  const { tree, source, workload } = ground;
  const declared = source.objects.get(keyOf(object));
  if (declared) {
    const { file } = declared.at;
    const [bytes] = isInside(file, folder) && tree.files.get(file)?.mode === "file" ? await tree.read([file]) : [];
    const documents = bytes ? parseFile(file, bytes).documents.map(({ value }) => value as KubeObject) : [];
    if (documents.length === 1 && documents[0]?.kind === object.kind) return file;
    throw new HttpError(
      409,
      `${nameOf(object)} is already in the repository, and not in a file of its own under ${folder}`,
      `Leave out files.${part}, or change it in git.`,
    );
  }
  if (await ground.exists(refOf(object))) {
    throw new HttpError(
      409,
      `${nameOf(object)} is in the cluster and not in the repository`,
      "Adopt it with a commit.",
    );
  }
  const [namespace, , name] = workload.split("/");
  const file = `${folder}/${namespace}/${name}/${part}.yaml`;
  const taken = [file, ...parentFoldersOf(file)].find((path) => tree.files.has(path));
  if (taken) throw new HttpError(409, `${taken} is in the way`, "Move it, or give the token another folder.");
  return file;
}

/** Renders the result, and proves that it holds the uploads and that nothing else has moved. */
async function verifyRendered(uploads: readonly Upload[], changes: FileChanges, ground: EditContext): Promise<void> {
  const { source: before, reader, caller, workload: id, signal } = ground;
  const after = await reader.read(withChanges(ground.tree, changes), signal);
  const error = after.findings.find(({ severity }) => severity === "error");
  if (error) throw new HttpError(422, `the commit would be refused: ${formatFinding(error)}`);
  const keys = new Set(uploads.map(({ object }) => keyOf(object)));
  const workload = declaredWorkloads(after).get(id);
  if (!workload || [...keys].some((key) => !after.objects.has(key))) {
    const remedy = "Give the token a folder under --path that is not ignored, and in no kustomization or chart.";
    throw new HttpError(422, `Belay would not read files in ${caller.folder}`, remedy);
  }
  const moved = [...new Set([...before.objects.keys(), ...after.objects.keys()])].some(
    (key) => !keys.has(key) && !deepEqual(before.objects.get(key)?.object, after.objects.get(key)?.object),
  );
  if (moved) throw new HttpError(422, "the files would change other objects");
  const previous = before.objects.get(keyOf(workload))?.object;
  if (previous && !deepEqual(before.policies.get(keyOf(workload)), after.policies.get(keyOf(workload)))) {
    throw new HttpError(422, `the files would change which policy ${id} has`, "Keep its labels and annotations.");
  }
  const objectsIn = ({ objects }: Source): ProposedObjects["written"] =>
    Object.fromEntries(uploads.map(({ part, object }) => [part, objects.get(keyOf(object))?.object]));
  const faults = validateUploads(
    { written: objectsIn(after), replaced: objectsIn(before), workload, previous },
    before,
    caller.mayUse,
  );
  if (faults.length > 0) {
    throw new HttpError(422, faults.slice(0, 20).join("; "), "Remove that, or commit it to the repository yourself.");
  }
}

async function uploadChanges(uploads: readonly Upload[], ground: EditContext): Promise<FileChanges> {
  const { name, folder } = ground.caller;
  if (!folder) throw new HttpError(403, `${name} may not send files`, "Use a token that has a folder.");
  const changes = new Map<string, Buffer>();
  for (const upload of uploads) changes.set(await fileFor(upload, ground, folder), upload.bytes);
  await verifyRendered(uploads, changes, ground);
  return changes;
}

async function withoutUnchanged(tree: Tree, changes: FileChanges): Promise<FileChanges> {
  const edited = withChanges(tree, changes);
  const paths = [...changes.keys()].filter((path) => tree.files.has(path));
  const [before, after] = await Promise.all([tree.read(paths), edited.read(paths)]);
  const unchanged = paths.filter(
    (_, index) => Buffer.isBuffer(before[index]) && before[index].equals(after[index] as Buffer),
  );
  return new Map([...changes].filter(([path]) => !unchanged.includes(path)));
}

/** The bytes that a deploy changes: none when the branch has it all already. */
export async function planDeployEdit(
  { image_tag: tag, container }: DeployRequest,
  uploads: readonly Upload[],
  ground: EditContext,
): Promise<{ changes: FileChanges; image: string }> {
  const { tree, reader, workload, signal } = ground;
  const uploaded = uploads.length > 0 ? await uploadChanges(uploads, ground) : new Map<string, Buffer>();
  const { image, changes } = await setImage(
    withChanges(tree, uploaded),
    reader,
    workload,
    { tag, container },
    signal,
  ).catch((error: unknown) => {
    throw error instanceof Problem ? new HttpError(422, error.message, error.remedy) : error;
  });
  const shared = [...changes.keys()].find((file) => !isInside(file, ground.root));
  if (shared) {
    const message = `the image is set in ${shared}, outside ${ground.root}, where other clusters may read it`;
    throw new HttpError(422, message, `Set it in ${ground.root} too, as with a kustomization's images.`);
  }
  return { image, changes: await withoutUnchanged(tree, new Map([...uploaded, ...changes])) };
}
