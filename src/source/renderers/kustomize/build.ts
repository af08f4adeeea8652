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

/** Finds the resource that an output most likely came from. Kustomize may add to a name, but keeps it. */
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

/** Runs `kustomize build` on a copy of just the surveyed files. */
export async function buildKustomization(survey: KustomizationInputs, context: RenderContext): Promise<DocumentBatch> {
  const { view } = context;
  const paths = [...survey.inputs.keys()];
  const at = { file: view.realPath(survey.file) };
  const staged = await prepareInputs(survey, await readFiles(view, paths), { ...context, keepLines: context.isOwn });
  if (staged.findings.some(({ severity }) => severity === "error")) return { documents: [], findings: staged.findings };

  const args = ["build", "--load-restrictor=LoadRestrictionsRootOnly", `./${folderOf(survey.file)}`];
  const outcome = await withWorkspace(staged.files, context, ({ run }) => run({ program: "kustomize", args }));
  if ("complaint" in outcome) {
    const message = `kustomize failed: ${redactStderr(outcome.complaint, staged.secrets)}`;
    throw new Problem(message, { at, remedy: "Run kustomize build on its folder to see more." });
  }
  const built = parseFile(at.file, outcome.output);
  const sourceOf = sourceFinder(staged.resources);
  const documents = built.documents.map(({ value }) =>
    markDecrypted({ at, ...sourceOf(value), value: decryptBuiltObject(value, staged.plaintexts) }, value),
  );
  const sealed = documents.find(({ value }) => containsCiphertext(value, staged.plaintexts));
  if (sealed) {
    const message = `${kindOf(sealed.value)}/${nameOf(sealed.value)} has encrypted values inside a longer text`;
    throw new Problem(message, {
      at,
      remedy: "Encrypt that file with sops --input-type binary, or list it under envs.",
    });
  }
  return {
    documents,
    findings: [...staged.findings, ...built.findings.map((finding) => ({ ...finding, at }))],
    origin: { via: "kustomize", root: at.file, inputs: paths.map(view.realPath) },
  };
}
