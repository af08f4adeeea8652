// Generates the field tables of docs/policy.md from the schemas' descriptions.
import { type JsonSchema, kindSchema } from "../src/cli/output/json-schema.ts";
import { type BelayKind, SPEC_SCHEMAS } from "../src/source/documents/documents.ts";

export const SCHEMA_FILE = "schema/belay.schema.json";
export const POLICY_PAGE = "docs/policy.md";
const MARK = "<!-- The rest is written by `npm run docs`, from the schemas. -->";

const TYPE_NAMES: Record<string, string> = { string: "text", integer: "whole number", object: "mapping" };

const formsOf = (schema: JsonSchema): JsonSchema[] => schema.anyOf?.flatMap(formsOf) ?? [schema];

function typeOf(schema: JsonSchema): string {
  const names = formsOf(schema).flatMap((form) => {
    if (form.enum) return form.enum.map((value) => `\`${value}\``);
    if (form.const !== undefined) return [];
    if (form.pattern?.includes("ms|s|m|h|d")) return ["duration"];
    if (form.format === "date-time") return ["time"];
    if (form.type === "array") return ["list"];
    const range =
      form.maximum === undefined ? "" : `, ${form.minimum ?? `above ${form.exclusiveMinimum}`} to ${form.maximum}`;
    return [(TYPE_NAMES[String(form.type)] ?? String(form.type ?? "any")) + range];
  });
  return [...new Set(names)].join(schema.enum ? ", " : " or ");
}

function defaultOf({ default: value }: JsonSchema): string {
  const isEmpty = value === undefined || (typeof value === "object" && Object.keys(value ?? {}).length === 0);
  return isEmpty ? "" : `\`${typeof value === "string" ? value : JSON.stringify(value)}\``;
}

function* rows(schema: JsonSchema, prefix: string): Generator<[string, string]> {
  const forms = formsOf(schema);
  const list = forms.find(({ type }) => type === "array");
  if (list) return yield* rows(list.items as JsonSchema, `${prefix}[]`);
  const mappings = forms.filter(({ properties }) => properties);
  for (const { properties = {}, required = [] } of mappings) {
    for (const [name, field] of Object.entries(properties) as [string, JsonSchema][]) {
      const path = prefix ? `${prefix}.${name}` : name;
      const isRequired = required.includes(name) && mappings.length === 1;
      const cells = [`\`${path}\``, typeOf(field), isRequired ? "required" : defaultOf(field), field.description ?? ""];
      yield [
        path,
        `| ${cells.map((cell) => cell.replaceAll("|", "\\|").replace(/<(\w+)>/g, "&lt;$1&gt;")).join(" | ")} |`,
      ];
      yield* rows(field, path);
    }
  }
}

function table(kind: BelayKind): string {
  const lines = new Map(rows(kindSchema(kind).properties?.spec as JsonSchema, ""));
  return [
    `### ${kind}`,
    "",
    "| Field of `spec` | Type | Default | Meaning |",
    "|---|---|---|---|",
    ...lines.values(),
  ].join("\n");
}

/** The page with its tables brought up to date. */
export function withReference(page: string): string {
  const tables = (Object.keys(SPEC_SCHEMAS) as BelayKind[]).map(table);
  return `${page.split(MARK)[0]}${[MARK, ...tables].join("\n\n")}\n`;
}
