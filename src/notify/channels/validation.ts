import type { FieldError } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import type { AlertChannelSpec } from "../../policy/schema/alerts.ts";
import { CHANNELS } from "./registry.ts";

export function parseHttpUrl(text: string): URL | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return url?.protocol === "https:" || url?.protocol === "http:" ? url : undefined;
}

/** Paths begin at the AlertChannel's `spec`. No message quotes an address, which may be a secret. */
export function validateChannel(spec: AlertChannelSpec): FieldError[] {
  const { type, address, secretRef, format } = spec;
  const adapter = CHANNELS.get(type);
  if (!adapter) {
    return [
      { path: ["type"], message: `"${type}" is not a type of channel`, remedy: didYouMean(type, [...CHANNELS.keys()]) },
    ];
  }
  const faults: FieldError[] = [];
  if (address === undefined && !secretRef) {
    faults.push({ path: [], message: "the channel has no address", remedy: "Add secretRef, or address." });
  }
  for (const field of ["address", "proxy"] as const) {
    const text = spec[field];
    if (text === undefined || parseHttpUrl(text)) continue;
    faults.push({ path: [field], message: `${field} is not a URL`, remedy: "Begin it with https:// or http://." });
  }
  for (const field of ["channel", "username", "format"] as const) {
    if (spec[field] === undefined || adapter.fields.includes(field)) continue;
    const message = `a channel of type ${type} makes no use of ${field}`;
    faults.push({ path: [field], message, remedy: "Remove it.", severity: "warning" });
  }
  if (format !== undefined && adapter.formats && !adapter.formats.includes(format)) {
    faults.push({
      path: ["format"],
      message: `"${format}" is not a format`,
      remedy: didYouMean(format, adapter.formats),
    });
  }
  return faults;
}
