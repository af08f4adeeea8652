import { z } from "zod";
import type { FieldError, Finding } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { fieldsOf, formatPath } from "../../base/value.ts";
import { alertChannelSpec } from "../../policy/schema/alerts.ts";
import { metricProviderSpec } from "../../policy/schema/analysis.ts";
import { name, strings } from "../../policy/schema/common.ts";
import { rolloutSpec } from "../../policy/schema/rollout.ts";
import { settings } from "../../policy/schema/settings.ts";
import { type ParsedDocument, placeOf } from "../../yaml/file.ts";
import { helmChartSpec } from "../renderers/helm/schema.ts";
import { parseWithSchema } from "./schema-errors.ts";

export const API_VERSION = "belay/v1";

export const SPEC_SCHEMAS = {
  RolloutPolicy: rolloutSpec,
  MetricProvider: metricProviderSpec,
  AlertChannel: alertChannelSpec,
  Settings: settings,
  HelmChart: helmChartSpec,
};

export type BelayKind = keyof typeof SPEC_SCHEMAS;

/** One of Belay's documents, with every default filled in. */
export interface BelayDocument<Kind extends BelayKind = BelayKind> extends Omit<ParsedDocument, "value"> {
  kind: Kind;
  name: string;
  namespace?: string;
  spec: z.output<(typeof SPEC_SCHEMAS)[Kind]>;
}

/** Labels and annotations mean nothing here. Kustomize and Helm add them to everything. */
const metadata = z.strictObject({
  name,
  namespace: name.optional(),
  labels: strings.nullish(),
  annotations: strings.nullish(),
});

export function documentSchema(kind: BelayKind): z.ZodType<{ metadata: z.output<typeof metadata>; spec: unknown }> {
  const spec: z.ZodType = SPEC_SCHEMAS[kind];
  const head = { apiVersion: z.literal(API_VERSION, `must be ${API_VERSION}`), kind: z.literal(kind) };
  if (kind !== "Settings") return z.strictObject({ ...head, metadata, spec });
  return z.strictObject({ ...head, metadata: metadata.prefault({ name: "settings" }), spec: spec.prefault({}) });
}

/**
 * Whether a document is meant for Belay. A slip in its apiVersion must not send it to the cluster, where it
 * would fail alone and its workloads go out with no policy.
 */
export function isBelayDocument(value: unknown): boolean {
  const { apiVersion, kind } = fieldsOf(value);
  const group = typeof apiVersion === "string" ? apiVersion.trim().replace(/\/.*/, "") : "";
  return /^belay(\.|$)/i.test(group) || (!group.includes(".") && Object.hasOwn(SPEC_SCHEMAS, String(kind)));
}

function findingAt(document: Pick<ParsedDocument, "at" | "lines">, fault: FieldError, message: string): Finding {
  return { severity: fault.severity ?? "error", message, remedy: fault.remedy, at: placeOf(document, fault.path) };
}

/** Places a fault whose path starts below `spec`. */
export function specFinding(document: BelayDocument, fault: FieldError): Finding {
  const path = ["spec", ...fault.path];
  return findingAt(document, { ...fault, path }, `${formatPath(path)}: ${fault.message}`);
}

export function readBelayDocument(document: ParsedDocument): { own: BelayDocument } | { findings: Finding[] } {
  const { value, ...placed } = document;
  const written = String(fieldsOf(value).kind ?? "");
  if (!Object.hasOwn(SPEC_SCHEMAS, written)) {
    const fault = { path: ["kind"], message: "", remedy: didYouMean(written, Object.keys(SPEC_SCHEMAS)) };
    return { findings: [findingAt(document, fault, `${API_VERSION} has no kind ${JSON.stringify(written)}`)] };
  }
  const kind = written as BelayKind;
  const checked = parseWithSchema(documentSchema(kind), value);
  if ("faults" in checked) {
    return {
      findings: checked.faults.map((fault) => findingAt(document, fault, `${formatPath(fault.path)} ${fault.message}`)),
    };
  }
  const { name, namespace } = checked.value.metadata;
  return { own: { kind, name, namespace, spec: checked.value.spec as BelayDocument["spec"], ...placed } };
}

export function ofKind<Kind extends BelayKind>(documents: readonly BelayDocument[], kind: Kind): BelayDocument<Kind>[] {
  return documents.filter((document) => document.kind === kind) as BelayDocument<Kind>[];
}
