import { Problem } from "../../../base/problem.ts";
import { valueAt } from "../../../base/value.ts";
import { type ParsedDocument, parseFile } from "../../../yaml/file.ts";
import { folderOf } from "../../files/paths.ts";
import { readFiles } from "../../files/resolved-tree.ts";
import { markDecrypted } from "../../sops/open.ts";
import type { DocumentBatch } from "../batch.ts";
import type { RenderContext } from "../port.ts";
import { redactStderr } from "../stderr.ts";
import { withWorkspace } from "../workspace.ts";
import type { KustomizationInputs } from "./inputs.ts";
import { containsCiphertext, decryptBuiltObject, prepareInputs } from "./prepare.ts";

const kindOf = (value: unknown): unknown => valueAt(value, ["kind"]);
const nameOf = (value: unknown): string => String(valueAt(value, ["metadata", "name"]));

/** Finds the resource that an output object most likely came from. Kustomize adds only a prefix or suffix to a name. */
function sourceFinder(resources: readonly ParsedDocument[]): (value: unknown) => ParsedDocument | undefined {
  const byName = new Map(resources.map((source) => [`${kindOf(source.value)}/${nameOf(source.value)}`, source]));
  const longestFirst = resources.toSorted((a, b) => nameOf(b.value).length - nameOf(a.value).length);
  return (value) => {
    const [kind, name] = [kindOf(value), nameOf(value)];
    const isSource = (source: ParsedDocument): boolean =>
      kindOf(source.value) === kind && name.includes(nameOf(source.value));
    return byName.get(`${kind}/${name}`) ?? longestFirst.find(isSource);
  };
}

/** Runs `kustomize build` on a copy of only the kustomization's inputs. */
export async function buildKustomization(
  kustomization: KustomizationInputs,
  context: RenderContext,
): Promise<DocumentBatch> {
  const { tree } = context;
  const paths = [...kustomization.inputs.keys()];
  const at = { file: tree.realPath(kustomization.file) };
  const prepared = await prepareInputs(kustomization, await readFiles(tree, paths), {
    ...context,
    keepLines: context.isForBelay,
  });
  if (prepared.findings.some(({ severity }) => severity === "error"))
    return { documents: [], findings: prepared.findings };

  const args = ["build", "--load-restrictor=LoadRestrictionsRootOnly", `./${folderOf(kustomization.file)}`];
  const result = await withWorkspace(prepared.files, context, ({ run }) => run({ program: "kustomize", args }));
  if ("stderr" in result) {
    const message = `kustomize failed: ${redactStderr(result.stderr, prepared.secrets)}`;
    throw new Problem(message, { at, remedy: "Run kustomize build on its folder to see more." });
  }
  const built = parseFile(at.file, result.output, { isRendered: true });
  const sourceOf = sourceFinder(prepared.resources);
  const documents = built.documents.map(({ value }) =>
    markDecrypted({ at, ...sourceOf(value), value: decryptBuiltObject(value, prepared.plaintexts) }, value),
  );
  const stillEncrypted = documents.find(({ value }) => containsCiphertext(value, prepared.plaintexts));
  if (stillEncrypted) {
    const { value } = stillEncrypted;
    const message = `${kindOf(value)}/${nameOf(value)} has encrypted values inside a longer text`;
    throw new Problem(message, {
      at,
      remedy: "Encrypt that file with sops --input-type binary, or list it under envs.",
    });
  }
  return {
    documents,
    findings: [...prepared.findings, ...built.findings.map((finding) => ({ ...finding, at }))],
    origin: { via: "kustomize", root: at.file, inputs: paths.map(tree.realPath) },
  };
}
