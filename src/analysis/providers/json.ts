import { Problem } from "../../base/problem.ts";
import type { MetricProvider, Series } from "../provider.ts";
import { type ProviderConnection, toNumber } from "./adapter.ts";
import { authorizationHeader, fetchJson, type HttpSpec } from "./http.ts";

const QUERY = /^(?<path>\/[^?#\s]*)?(?:\?(?<search>[^#\s]*))?(?:#(?<pointer>\/\S*)?)?(?:\s+(?<body>.+))?$/s;

/**
 * A query is `/path?parameters#/pointer`, below the provider's address, and then a JSON body if it is to be a POST.
 * The pointer is a JSON Pointer in which `*` stands for every item or field.
 */
export function open(connection: ProviderConnection<HttpSpec>): MetricProvider {
  return {
    async values({ text }, signal) {
      const parts = QUERY.exec(text)?.groups;
      if (!parts) throw new Problem("the query is not /path?parameters#/pointer");
      const { path = "", search, pointer = "", body } = parts;
      const call = { path, params: new URLSearchParams(search), headers: authorizationHeader(connection.secret) };
      const reply = await fetchJson(
        connection,
        { ...call, body: body === undefined ? undefined : bodyOf(body) },
        signal,
      );
      const steps = pointer.split("/").slice(1);
      return resolvePointer(
        reply,
        steps.map((step) => decodeURIComponent(step).replaceAll("~1", "/").replaceAll("~0", "~")),
        "",
      );
    },
  };
}

/** Variables are percent-encoded so that they cannot end a JSON string. They are decoded after parsing. */
function bodyOf(text: string): object {
  try {
    return JSON.parse(text, (_key, value) => (typeof value === "string" ? decodeURIComponent(value) : value));
  } catch {
    throw new Problem("the query's body is not JSON", { remedy: "Check it, and write a percent sign as %25." });
  }
}

/** A missing or null value gives a series whose value is NaN. Only a `*` over an empty list or object gives none. */
function resolvePointer(value: unknown, [step, ...rest]: string[], at: string): Series[] {
  const fields = typeof value === "object" && value !== null ? new Map(Object.entries(value)) : undefined;
  if (step === "*" && fields) return [...fields].flatMap(([key, inner]) => resolvePointer(inner, rest, `${at}/${key}`));
  if (step !== undefined) return resolvePointer(fields?.get(step), rest, `${at}/${step}`);
  if (fields)
    throw new Problem(`the reply has no number at #${at}`, {
      remedy: "Extend the pointer to a number, or use * for every item.",
    });
  return [{ labels: { at }, value: typeof value === "string" ? toNumber(value) : Number(value ?? Number.NaN) }];
}
