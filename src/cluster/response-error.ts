import { STATUS_CODES } from "node:http";
import { ClusterError } from "./port.ts";

const HIDDEN = "(hidden)";
const MAX_MESSAGE_LENGTH = 2000;
const UNKNOWN_PATH_MESSAGE = "the server could not find the requested resource";

interface Status {
  kind?: string;
  reason?: string;
  message?: string;
  details?: { name?: string; causes?: ClusterError["causes"] };
}

/**
 * The error for a reply that is not 2xx. Pass `secret`, the request's body, when it was about a Secret.
 * A 404 for the path rather than for an object has the reason `UnknownKind`.
 */
export function errorFromResponse(code: number, body: string, secret?: object): ClusterError {
  const clean = (text: string): string =>
    (secret ? redactSecretValues(text, secret) : text).slice(0, MAX_MESSAGE_LENGTH);
  const status = parseStatus(body);
  const words = STATUS_CODES[code] ?? "Unknown";
  const unserved =
    code === 404 && (!status?.message || (!status.details?.name && status.message.startsWith(UNKNOWN_PATH_MESSAGE)));
  const reason = unserved ? "UnknownKind" : status?.reason || words.replace(/\W/g, "");
  // Anything but a Status comes from a proxy, whose page may echo the request.
  const message = status?.message ? clean(status.message) : `the server answered ${code} ${words}`;
  const causes = (status?.details?.causes ?? []).map((cause) => ({
    ...cause,
    message: cause.message && clean(cause.message),
  }));
  return new ClusterError(code, reason, message, causes);
}

function parseStatus(body: string): Status | undefined {
  try {
    const status = JSON.parse(body) as Status;
    return status.kind === "Status" ? status : undefined;
  } catch {
    return undefined;
  }
}

/**
 * The API server prints a mistyped value in Go's notation, and a failed patch with the whole merged object, whose
 * values we may never have seen: both are cut by shape. Webhooks may quote anything, so what we sent is cut by value.
 */
function redactSecretValues(message: string, secret: object): string {
  let text = message
    .replace(/, got .*/gs, ", got another type")
    .replace(/Invalid value: "(?:\{|map\[)(?:[^"\\]|\\.)*"/gs, `Invalid value: ${HIDDEN}`)
    .replace(/cannot unmarshal number \S+/g, "cannot unmarshal number");
  const { data, stringData } = secret as Record<string, unknown>;
  const values = [...leaves(data).flatMap((value) => [value, decoded(value)]), ...leaves(stringData)];
  const forms = [...new Set(values.flatMap(encodingsOf))].filter(Boolean).sort((a, b) => b.length - a.length);
  for (const form of forms) {
    if (form.length >= 6) text = text.replaceAll(form, HIDDEN);
    else text = text.replace(new RegExp(`(?<![\\w(])${form.replace(/[^\w]/g, "\\$&")}(?!\\w)`, "g"), HIDDEN);
  }
  return text;
}

function leaves(value: unknown): string[] {
  if (value === null || value === undefined) return [];
  return typeof value === "object" ? Object.values(value).flatMap(leaves) : [String(value)];
}

function decoded(value: string): string {
  return Buffer.from(value, "base64").toString();
}

function encodingsOf(value: string): string[] {
  const lines = value.split("\n").map((line) => line.trim());
  return [
    value.trim(),
    JSON.stringify(value).slice(1, -1),
    Buffer.from(value).toString("base64"),
    ...lines.filter((line) => line.length >= 6),
  ];
}
