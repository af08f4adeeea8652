import { type Finding, Problem } from "../../../base/problem.ts";
import { type Fields, fieldsOf, isFields, setField, valueAt, withValue } from "../../../base/value.ts";
import type { ParsedDocument } from "../../../yaml/file.ts";
import { readFiles } from "../../files/resolved-tree.ts";
import { parseAndDecrypt } from "../../sops/open.ts";
import type { RenderContext } from "../port.ts";
import type { HelmRelease } from "./release.ts";

export interface ChartValues {
  values: Fields;
  /** The same values, with a dummy in place of each decrypted string and number. */
  withDummySecrets: Fields;
  findings: Finding[];
}

/** Merges as Helm merges values files: mappings key by key, while any other value is replaced. */
function mergeValues(under: Fields, over: Fields): Fields {
  const result = { ...under };
  for (const [key, value] of Object.entries(over)) {
    const before = valueAt(under, [key]);
    setField(result, key, isFields(value) && isFields(before) ? mergeValues(before, value) : value);
  }
  return result;
}

function replaceSecrets({ value, decrypted = [] }: Omit<ParsedDocument, "at">): unknown {
  return decrypted.reduce((root, path) => {
    const secret = valueAt(root, path);
    if (typeof secret === "number") return withValue(root, path, secret + 1);
    return typeof secret === "string" ? withValue(root, path, "decoy") : root;
  }, value);
}

export async function loadValues(release: HelmRelease, files: string[], context: RenderContext): Promise<ChartValues> {
  const { tree } = context;
  const contents = await readFiles(tree, files);
  const result: ChartValues = { values: {}, withDummySecrets: {}, findings: [] };
  const add = (values: Fields, dummyValues: unknown): void => {
    result.values = mergeValues(result.values, values);
    result.withDummySecrets = mergeValues(result.withDummySecrets, fieldsOf(dummyValues));
  };
  for (const path of files) {
    const parsed = await parseAndDecrypt(tree.realPath(path), contents.get(path) as Buffer, context, { lists: false });
    result.findings.push(...parsed.findings);
    for (const document of parsed.documents) {
      const { value, at } = document;
      if (!isFields(value)) throw new Problem("values must be a mapping", { at, remedy: "Write key: value lines." });
      add(value, replaceSecrets(document));
    }
  }
  const { spec, document } = release;
  add(spec.values, valueAt(replaceSecrets({ ...document, value: { spec } }), ["spec", "values"]));
  return result;
}
