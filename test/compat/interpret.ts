import { formatFinding } from "../../src/base/problem.ts";
import { resolveTree } from "../../src/source/files/resolved-tree.ts";
import type { Interpreter } from "../../src/source/units/port.ts";
import { type Files, treeOf } from "../source/repository.ts";

/** Converts the first document, with no rendering. The others are there for it to refer to. */
export async function interpret(interpreter: Interpreter, documents, files: Files = {}, context: object = {}) {
  const all = documents.map((value) => ({
    value,
    at: { file: "a.yaml" },
    namespace: value.metadata.namespace,
    inputs: ["a.yaml"],
  }));
  const tree = await resolveTree(treeOf(files));
  const units = await interpreter.interpret(all[0], {
    ...{ tree, repositoryUrls: ["git@git.invalid:shop/config"], branch: "main", isLastTry: true },
    documentsOf: (kind) => all.filter(({ value }) => value.kind === kind),
    findLive: async () => undefined,
    openTree: async () => tree,
    ...context,
  });
  const findings = units.flatMap((unit) => unit.findings).filter(({ severity }) => severity !== "notice");
  const specs = units.map(({ document }) => (document?.value as { spec })?.spec);
  return { units, specs, spec: specs[0], said: findings.map((one) => `${one.severity}: ${formatFinding(one)}`) };
}
