import { STATUS_CODES } from "node:http";
import { shortenMessage } from "../base/text.ts";
import { ClusterError, KIND_UNAVAILABLE, MALFORMED_OBJECT } from "./port.ts";
import { meansKindUnavailable, meansMalformedObject } from "./server-errors.ts";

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
 * Builds the error for a response that is not 2xx. For a request about a Secret, pass the request's body as `secret`.
 * A 404 that is about the path, and not about one object, gets the reason `UnknownKind`.
 */
export function errorFromResponse(code: number, body: string, secret?: object): ClusterError {
  const redact = (text: string): string => (secret ? redactSecretValues(text, secret) : text);
  const status = parseStatus(body);
  const statusText = STATUS_CODES[code] ?? "Unknown";
  const isUnknownPath =
    code === 404 && (!status?.message || (!status.details?.name && status.message.startsWith(UNKNOWN_PATH_MESSAGE)));
  const reason = isUnknownPath
    ? "UnknownKind"
    : (reasonInMessage(code, status?.message ?? "") ?? (status?.reason || statusText.replace(/\W/g, "")));
  // A body that is not a Status comes from a proxy. It is not quoted, because it may echo the request.
  const message = status?.message
    ? shortenMessage(redact(status.message), MAX_MESSAGE_LENGTH)
    : `the server answered ${code} ${statusText}`;
  // Causes are never shown. They stay whole, because Belay decides from their text whether to replace an object.
  const causes = (status?.details?.causes ?? []).map((cause) => ({
    ...cause,
    message: cause.message && redact(cause.message),
  }));
  return new ClusterError(code, reason, message, causes);
}

/** This needs the message as it was sent, since a Secret's value may be one of the words that are looked for. */
function reasonInMessage(code: number, message: string): string | undefined {
  if (meansKindUnavailable(code, message)) return KIND_UNAVAILABLE;
  return meansMalformedObject(code, message) ? MALFORMED_OBJECT : undefined;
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
 * The API server quotes a value of the wrong type in Go's notation, and for a failed patch the whole merged object,
 * with values that were not in the request. Patterns remove both. A webhook may quote anything, so the values that were
 * sent are also searched for.
 */
function redactSecretValues(message: string, secret: object): string {
  let text = message
    .replace(/, got .*/gs, ", got another type")
    .replace(/Invalid value: "(?:\{|map\[)(?:[^"\\]|\\.)*"/gs, `Invalid value: ${HIDDEN}`)
    .replace(/cannot unmarshal number \S+/g, "cannot unmarshal number");
  const { data, stringData } = secret as Record<string, unknown>;
  const values = [...leafValues(data).flatMap((value) => [value, decodeBase64(value)]), ...leafValues(stringData)];
  const forms = [...new Set(values.flatMap(encodingsOf))].filter(Boolean).sort((a, b) => b.length - a.length);
  for (const form of forms) {
    if (form.length >= 6) text = text.replaceAll(form, HIDDEN);
    else text = text.replace(new RegExp(`(?<![\\w(])${form.replace(/[^\w]/g, "\\$&")}(?!\\w)`, "g"), HIDDEN);
  }
  return text;
}

function leafValues(value: unknown): string[] {
  if (value === null || value === undefined) return [];
  return typeof value === "object" ? Object.values(value).flatMap(leafValues) : [String(value)];
}

function decodeBase64(value: string): string {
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
