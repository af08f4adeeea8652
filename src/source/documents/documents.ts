// Recognizes `belay/v1` documents and checks each against the schema of its kind.
import { z } from "zod";
import type { FieldError, Finding } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { fieldsOf, formatPath } from "../../base/value.ts";
import { alertChannelSpec } from "../../policy/schema/alerts.ts";
import { metricProviderSpec } from "../../policy/schema/analysis.ts";
import { name, strings } from "../../policy/schema/common.ts";
import { includeSpec } from "../../policy/schema/include.ts";
import { rolloutSpec } from "../../policy/schema/rollout.ts";
import { settings } from "../../policy/schema/settings.ts";
import { type ParsedDocument, placeOf } from "../../yaml/file.ts";
import type { Renderer } from "../renderers/port.ts";
import { RENDERERS } from "../renderers/registry.ts";
import { parseWithSchema } from "./schema-errors.ts";

export const API_VERSION = "belay/v1";

const CORE_SCHEMAS = {
  RolloutPolicy: rolloutSpec,
  MetricProvider: metricProviderSpec,
  AlertChannel: alertChannelSpec,
  Settings: settings,
};

type CoreKind = keyof typeof CORE_SCHEMAS;

/** A core kind, Include, or a kind that a renderer adds. */
export type BelayKind = CoreKind | (string & {});

/** The schema of `spec`, by kind. */
export type SpecSchemas = Readonly<Record<BelayKind, z.ZodType>>;

export function specSchemasOf(renderers: readonly Renderer[]): SpecSchemas {
  const added = renderers.flatMap(({ documents }) => (documents ? [[documents.kind, documents.schema] as const] : []));
  return { ...CORE_SCHEMAS, Include: includeSpec, ...Object.fromEntries(added) };
}

export const SPEC_SCHEMAS = specSchemasOf(RENDERERS);

/** One of Belay's documents, with every default filled in. */
export interface BelayDocument<Kind extends BelayKind = BelayKind> extends Omit<ParsedDocument, "value"> {
  kind: Kind;
  name: string;
  namespace?: string;
  /** The `id` of the unit that gives the document, if one does. */
  unit?: string;
  spec: Kind extends CoreKind ? z.output<(typeof CORE_SCHEMAS)[Kind]> : unknown;
}

/** Labels and annotations are allowed and ignored, because renderers often add them to every document. */
const metadata = z.strictObject({
  name,
  namespace: name.optional(),
  labels: strings.nullish(),
  annotations: strings.nullish(),
});

export function documentSchema(
  kind: BelayKind,
  schemas = SPEC_SCHEMAS,
): z.ZodType<{ metadata: z.output<typeof metadata>; spec: unknown }> {
  const spec = schemas[kind] as z.ZodType;
  const head = { apiVersion: z.literal(API_VERSION, `must be ${API_VERSION}`), kind: z.literal(kind) };
  if (kind !== "Settings") return z.strictObject({ ...head, metadata, spec });
  return z.strictObject({ ...head, metadata: metadata.prefault({ name: "settings" }), spec: spec.prefault({}) });
}

/**
 * Whether a document is meant for Belay, even with a typo in its apiVersion. Otherwise a mistyped policy would be sent
 * to the cluster and rejected there, while its workloads were deployed with no policy.
 */
export function isBelayDocument(value: unknown, schemas = SPEC_SCHEMAS): boolean {
  const { apiVersion, kind } = fieldsOf(value);
  const group = typeof apiVersion === "string" ? apiVersion.trim().replace(/\/.*/, "") : "";
  return /^belay(\.|$)/i.test(group) || (!group.includes(".") && Object.hasOwn(schemas, String(kind)));
}

/** Whether a document is a policy, or one of the documents that policies refer to, and not one that gives objects. */
export function isPolicyDocument(value: unknown): boolean {
  return isBelayDocument(value) && Object.hasOwn(CORE_SCHEMAS, String(fieldsOf(value).kind));
}

function findingAt(document: Pick<ParsedDocument, "at" | "lines">, error: FieldError, message: string): Finding {
  return { severity: error.severity ?? "error", message, remedy: error.remedy, at: placeOf(document, error.path) };
}

/** The finding for an error whose path is relative to the document's `spec`. */
export function specFinding(document: BelayDocument, error: FieldError): Finding {
  const path = ["spec", ...error.path];
  return findingAt(document, { ...error, path }, `${formatPath(path)}: ${error.message}`);
}

/** Warnings for a document that Belay acts on itself, where a misread value could weaken a release's checks. */
export function pitfallFindings(document: ParsedDocument): Finding[] {
  return (document.pitfalls ?? []).map((pitfall) =>
    findingAt(document, { ...pitfall, severity: "warning" }, `${formatPath(pitfall.path)}: ${pitfall.message}`),
  );
}

type ReadResult = { own: BelayDocument } | { findings: Finding[] };

export function readBelayDocument(document: ParsedDocument): ReadResult {
  return readWithSchemas(document, SPEC_SCHEMAS);
}

export function readWithSchemas(document: ParsedDocument, schemas: SpecSchemas): ReadResult {
  const { value, ...placed } = document;
  const kind = String(fieldsOf(value).kind ?? "");
  if (!Object.hasOwn(schemas, kind)) {
    const error = { path: ["kind"], message: "", remedy: didYouMean(kind, Object.keys(schemas)) };
    return { findings: [findingAt(document, error, `${API_VERSION} has no kind ${JSON.stringify(kind)}`)] };
  }
  const checked = parseWithSchema(documentSchema(kind, schemas), value);
  if ("errors" in checked) {
    return {
      findings: checked.errors.map((error) => findingAt(document, error, `${formatPath(error.path)} ${error.message}`)),
    };
  }
  const { name, namespace } = checked.value.metadata;
  return { own: { kind, name, namespace, spec: checked.value.spec, ...placed } };
}

export function configuresRenderer({ kind }: BelayDocument): boolean {
  return !Object.hasOwn(CORE_SCHEMAS, kind);
}

export function isOfKind<Kind extends CoreKind>(document: BelayDocument, kind: Kind): document is BelayDocument<Kind> {
  return document.kind === kind;
}

export function ofKind<Kind extends CoreKind>(documents: readonly BelayDocument[], kind: Kind): BelayDocument<Kind>[] {
  return documents.filter((document) => isOfKind(document, kind));
}
