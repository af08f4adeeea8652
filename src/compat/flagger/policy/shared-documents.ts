// MetricTemplates and AlertProviders, which Canaries of any namespace may name.

import { PROVIDER_TYPES } from "../../../analysis/providers/registry.ts";
import { validateMetricProvider } from "../../../analysis/validation.ts";
import type { MetricProviderSpec } from "../../../policy/schema/analysis.ts";
import type { Conversion } from "../../conversion.ts";
import { parseTemplate } from "../go-template/parse.ts";
import { GoTemplateError } from "../go-template/tokens.ts";
import { alertProviderDocument, type MetricTemplateSpec, templateDocument } from "../schema.ts";

export interface ParsedMetricTemplate {
  out: Conversion;
  /** Absent when the document has faults, which are reported. */
  spec?: MetricTemplateSpec;
  used: boolean;
}

export interface SharedDocuments {
  /** By `sharedName`. */
  templates: ReadonlyMap<string, ParsedMetricTemplate>;
  channels: ReadonlySet<string>;
}

/** For each of Flagger's alert providers: the type of AlertChannel that replaces it, and the optional fields that carry over. */
const CHANNEL_TYPES = {
  slack: { type: "slack", fields: ["channel", "username"] },
  discord: { type: "discord", fields: ["username"] },
  rocket: { type: "rocket-chat", fields: ["channel", "username"] },
  msteams: { type: "teams", fields: [] as string[] },
  gchat: { type: "google-chat", fields: [] as string[] },
};

/** Belay's providers and channels share one set of names, and a namespace holds no dot. */
export function sharedName({ namespace, name }: { namespace: string; name: string }): string {
  return `${namespace}.${name}`;
}

/** How far below its field a character of a query is written, if that is a block of lines. */
export function lineOffsetOf(query: string, offset: number): number {
  return query.includes("\n") ? query.slice(0, offset).split("\n").length : 0;
}

export function readTemplate(out: Conversion): ParsedMetricTemplate {
  const spec = out.parse(templateDocument)?.spec;
  try {
    if (spec) parseTemplate(spec.query);
    return { out, spec, used: false };
  } catch (error) {
    if (!(error instanceof GoTemplateError)) throw error;
    out.report("error", ["spec", "query"], error.message, undefined, lineOffsetOf(spec?.query ?? "", error.offset));
    return { out, used: false };
  }
}

function providerOf(out: Conversion, { type, headers, ...fields }: MetricTemplateSpec["provider"]): MetricProviderSpec {
  const joined =
    headers && Object.fromEntries(Object.entries(headers).map(([key, value]) => [key, [value].flat().join(", ")]));
  const known = PROVIDER_TYPES.get(type)?.spec.shape;
  const given = Object.entries({ ...fields, headers: joined }).filter(([field, value]) => {
    // Flagger has no use for an address where a vendor's client finds its own.
    const unread =
      known && (!(field in known) || (field === "address" && ["cloudwatch", "stackdriver"].includes(type)));
    if (value && unread) out.report("warning", ["spec", "provider", field], `has no effect with the type ${type}`);
    return value && !unread;
  });
  return { type, ...Object.fromEntries(given), ...(type === "keptn" && { version: "v1beta1" }) };
}

/** Call it once every Canary has been read. A template that none names must not hold up the commit. */
export function convertTemplate({ out, spec, used }: ParsedMetricTemplate): void {
  if (!spec) return;
  const provider = providerOf(out, spec.provider);
  const path = ["spec", "provider"];
  if (used) {
    const sources = Object.fromEntries(Object.keys(provider).map((field) => [`spec.${field}`, [...path, field]]));
    out.addBelayDocument("MetricProvider", sharedName(out), provider, { spec: path, ...sources });
    return;
  }
  out.report("notice", [], "is named by no Canary, so it has no equivalent");
  for (const fault of validateMetricProvider(provider))
    out.report("warning", [...path, ...fault.path], `cannot be used: ${fault.message}`, fault.remedy);
}

export function convertAlertProvider(out: Conversion): void {
  const spec = out.parse(alertProviderDocument)?.spec;
  if (!spec) return;
  const { type, fields } = CHANNEL_TYPES[spec.type];
  const channel = { ...spec, type };
  for (const field of ["channel", "username"] as const) {
    if (fields.includes(field)) continue;
    if (spec[field]) out.report("notice", ["spec", field], `has no effect with the type ${spec.type}`);
    channel[field] = undefined;
  }
  const sources = Object.fromEntries(Object.keys(spec).map((field) => [`spec.${field}`, ["spec", field]]));
  out.addBelayDocument("AlertChannel", sharedName(out), channel, sources);
}
