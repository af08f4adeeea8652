import type { FieldError } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import type { AlertChannelSpec } from "../../policy/schema/alerts.ts";
import { CHANNELS } from "./registry.ts";

/** Undefined unless the text is an http or https URL. */
export function parseHttpUrl(text: string): URL | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return url?.protocol === "https:" || url?.protocol === "http:" ? url : undefined;
}

/**
 * Validates an AlertChannel. Field paths are relative to its `spec`. No message quotes the address, which may be a
 * secret.
 */
export function validateChannel(spec: AlertChannelSpec): FieldError[] {
  const { type, address, secretRef, format } = spec;
  const adapter = CHANNELS.get(type);
  if (!adapter) {
    return [
      { path: ["type"], message: `"${type}" is not a channel type`, remedy: didYouMean(type, [...CHANNELS.keys()]) },
    ];
  }
  const errors: FieldError[] = [];
  if (address === undefined && !secretRef) {
    errors.push({ path: [], message: "the channel has no address", remedy: "Add secretRef, or address." });
  }
  for (const field of ["address", "proxy"] as const) {
    const text = spec[field];
    if (text === undefined || parseHttpUrl(text)) continue;
    errors.push({ path: [field], message: `${field} is not a URL`, remedy: "Begin it with https:// or http://." });
  }
  for (const field of ["channel", "username", "format"] as const) {
    if (spec[field] === undefined || adapter.fields.includes(field)) continue;
    const message = `a channel of type ${type} ignores ${field}`;
    errors.push({ path: [field], message, remedy: "Remove it.", severity: "warning" });
  }
  if (format !== undefined && adapter.formats && !adapter.formats.includes(format)) {
    errors.push({
      path: ["format"],
      message: `"${format}" is not a format`,
      remedy: didYouMean(format, adapter.formats),
    });
  }
  return errors;
}
