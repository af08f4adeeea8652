// Builds the JSON Schema of Belay's documents from the zod schemas and the adapter registries.
import { z } from "zod";
import { PROVIDER_TYPES } from "../../analysis/providers/registry.ts";
import { CHANNELS } from "../../notify/channels/registry.ts";
import { API_VERSION, type BelayKind, documentSchema, SPEC_SCHEMAS } from "../../source/documents/documents.ts";
import { ROUTERS } from "../../traffic/registry.ts";

export type JsonSchema = z.core.JSONSchema.JSONSchema;

/**
 * Zod cannot describe the shorthands that a `preprocess` step accepts, so they are found by calling it with samples.
 */
function shortForms(preprocess: (value: unknown) => unknown, long: JsonSchema): JsonSchema[] {
  if (long.type === "array" && Array.isArray(preprocess({}))) return [long.items as JsonSchema];
  if (long.type === "object" && typeof preprocess("text") === "object") return [{ type: "string" }];
  return long.type === "string" && typeof preprocess(0) === "string" ? [{ const: 0 }] : [];
}

function completeSchema({ zodSchema, jsonSchema }: { zodSchema: z.core.$ZodTypes; jsonSchema: JsonSchema }): void {
  const { def } = zodSchema._zod;
  if (def.type === "default") jsonSchema.default = def.defaultValue;
  if (jsonSchema.maximum === Number.MAX_SAFE_INTEGER) delete jsonSchema.maximum;
  if (def.type !== "pipe" || !(def.in instanceof z.ZodTransform) || jsonSchema.anyOf) return;
  const { description, ...long } = jsonSchema;
  const { transform } = def.in.def;
  const short = shortForms((value) => transform(value, { value, issues: [] }), long);
  if (short.length === 0) return;
  for (const key of Object.keys(long)) delete jsonSchema[key];
  jsonSchema.anyOf = [long, ...short];
}

/** The schema of a document as it is written, before defaults are filled in. */
function toJsonSchema(schema: z.ZodType): JsonSchema {
  const { $schema: _, ...converted } = z.toJSONSchema(schema, {
    target: "draft-7",
    io: "input",
    override: completeSchema,
  });
  return converted;
}

function when(field: string, value: string, schema: JsonSchema): JsonSchema {
  // biome-ignore lint/suspicious/noThenProperty: JSON Schema's keyword; its value is never a function
  return { if: { properties: { [field]: { const: value } }, required: [field] }, then: schema };
}

function property(schema: JsonSchema, ...path: string[]): JsonSchema {
  return path.reduce((inner, name) => inner.properties?.[name] as JsonSchema, schema);
}

/** Adds the fields that depend on the value of `type`. */
function byType(spec: JsonSchema, variants: ReadonlyMap<string, { spec: z.ZodObject }>): void {
  property(spec, "type").enum = [...variants.keys()];
  spec.allOf = [...variants].map(([type, variant]) =>
    when("type", type, toJsonSchema(variant.spec.safeExtend({ type: z.string() }))),
  );
}

function byRouter(traffic: JsonSchema): void {
  property(traffic, "router").enum = [...ROUTERS.keys()];
  traffic.allOf = [...ROUTERS].flatMap(([name, { options }]) =>
    options ? [when("router", name, { properties: { options: toJsonSchema(options) } })] : [],
  );
}

export function kindSchema(kind: BelayKind): JsonSchema {
  const schema = toJsonSchema(documentSchema(kind));
  if (kind === "RolloutPolicy") byRouter(property(schema, "spec", "traffic"));
  if (kind === "MetricProvider") byType(property(schema, "spec"), PROVIDER_TYPES);
  if (kind === "AlertChannel") property(schema, "spec", "type").enum = [...CHANNELS.keys()];
  return schema;
}

/**
 * The schema accepts any document of another API group, so an editor can apply it to files that also hold manifests.
 */
export function jsonSchema(): JsonSchema {
  const kinds = Object.keys(SPEC_SCHEMAS) as BelayKind[];
  const own = {
    required: ["kind"],
    properties: { kind: { enum: kinds } },
    allOf: kinds.map((kind) => when("kind", kind, kindSchema(kind))),
  };
  return {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "Belay documents",
    properties: { apiVersion: { type: "string", examples: [API_VERSION] } },
    ...when("apiVersion", API_VERSION, own),
  };
}
