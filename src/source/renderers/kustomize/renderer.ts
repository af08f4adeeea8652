// Builds each top-level kustomization with the `kustomize` program.
import { enclosingFolder, folderOf, nameOf } from "../../files/paths.ts";
import { catchAsFinding, type DocumentBatch } from "../batch.ts";
import type { Renderer, RenderPass } from "../port.ts";
import { proposeImageEdits } from "./image.ts";
import { findInputs, KUSTOMIZATION_NAMES, type KustomizationInputs } from "./inputs.ts";

/** The kustomizations that lie in no other's folder, and that no other refers to. */
function findRoots(all: readonly KustomizationInputs[]): KustomizationInputs[] {
  const folders = new Set(all.map(({ file }) => folderOf(file)));
  const outermost = all.filter(
    ({ file, isComponent }) => !isComponent && enclosingFolder(folderOf(file), folders) === undefined,
  );
  const referrersOf = (file: string): KustomizationInputs[] =>
    outermost.filter((other) => other.file !== file && other.inputs.has(file));
  // Kustomizations that refer to each other stay roots, so that Kustomize reports the cycle.
  return outermost.filter(({ file, inputs }) => referrersOf(file).every((referrer) => inputs.has(referrer.file)));
}

async function render(root: KustomizationInputs, pass: RenderPass): Promise<DocumentBatch> {
  if (root.findings.length > 0) return { documents: [], findings: root.findings };
  return pass.batches.ensure(root.file, pass.fingerprint(root.inputs.keys()), async () => {
    const { buildKustomization } = await import("./build.ts");
    return catchAsFinding({ file: root.file }, () => buildKustomization(root, pass));
  });
}

async function renderFiles(pass: RenderPass): Promise<DocumentBatch[]> {
  const files = pass.files.filter((file) => !pass.whyNotApplied(file));
  const all: KustomizationInputs[] = [];
  for (const file of files) all.push(await findInputs(file, pass));
  const roots = findRoots(all);
  for (const { inputs } of roots) pass.consume(inputs.keys());
  for (const file of files) {
    pass.restrictFolder(folderOf(file), (path) => `the kustomization does not list ${nameOf(path)}`);
    if (pass.isConsumed(file)) continue;
    const message = "not applied: no kustomization lists this one";
    pass.report({ severity: "notice", message, remedy: "List its folder in another kustomization.", at: { file } });
  }
  const batches: DocumentBatch[] = [];
  for (const root of roots) batches.push(await render(root, pass));
  return batches;
}

export const kustomize: Renderer = {
  name: "kustomize",
  selects: (path) => KUSTOMIZATION_NAMES.includes(nameOf(path)),
  renderFiles,
  proposeImageEdits,
  describeInput: (path) => ({ isYaml: KUSTOMIZATION_NAMES.includes(nameOf(path)) }),
};
