import { z } from "zod";
import { isSuccess, redactSecrets, retryAfterMs } from "../../base/http.ts";
import { clip, oneLine } from "../../journal/message.ts";
import { DeliveryError } from "../delivery-error.ts";
import type { JsonRequest } from "../http.ts";
import type { ForgeConnection } from "./adapter.ts";

/** A revert is among the newest pull requests, so a search can stop after this many pages. */
const MAX_PAGES = 20;
const RATE_LIMIT_WAIT_MS = 60_000;

/** Allows only http and https, because the URL becomes a link in alerts and on the dashboard. */
export const pageUrl = z.url({ protocol: /^https?$/ });

/** A client for a forge's JSON API. It throws a `DeliveryError` for any reply that is not a success. */
export class RestClient {
  readonly #connection: ForgeConnection;
  readonly #base: string;
  readonly #headers: (signal: AbortSignal) => Promise<JsonRequest["headers"]>;

  constructor(
    connection: ForgeConnection,
    base: string,
    headers: (signal: AbortSignal) => Promise<JsonRequest["headers"]>,
  ) {
    this.#connection = connection;
    this.#base = base;
    this.#headers = headers;
  }

  async send(method: string, path: string, body: object | undefined, signal: AbortSignal): Promise<string> {
    const { transport, clock } = this.#connection;
    const url = new URL(this.#base + path);
    const headers: JsonRequest["headers"] = { accept: "application/json", ...(await this.#headers(signal)) };
    const reply = await transport({ url, method, headers, body: body && JSON.stringify(body) }, signal);
    if (isSuccess(reply)) return reply.body;
    const { status } = reply;
    const credential = headers.authorization?.replace(/^\w+ /, "") ?? "";
    const detail = /^\s*[{[]/.test(reply.body)
      ? `: ${clip(oneLine(redactSecrets(reply.body, [credential])), 300)}`
      : "";
    const limited = status === 429 || (status === 403 && /rate limit/i.test(reply.body));
    throw new DeliveryError(`${url.host} answered ${status}${detail}`, {
      status,
      // An operator may still fix a missing token or permission, so only an invalid request is not retried.
      final: status === 400 || status === 422,
      waitMs: retryAfterMs(reply, clock.now()) ?? (limited ? RATE_LIMIT_WAIT_MS : undefined),
    });
  }

  /** Sends a request, and parses the reply with the schema. */
  async json<T>(
    schema: z.ZodType<T>,
    method: string,
    path: string,
    body: object | undefined,
    signal: AbortSignal,
  ): Promise<T> {
    const text = await this.send(method, path, body, signal);
    try {
      return schema.parse(JSON.parse(text));
    } catch {
      throw new DeliveryError(
        `${new URL(this.#base).host} sent a reply in an unexpected format. Check --forge and --forge-url`,
      );
    }
  }

  /** Fetches every page of a list. `path` must end in a query that asks for `size` items a page. */
  async list<T>(schema: z.ZodType<T[]>, path: string, size: number, signal: AbortSignal): Promise<T[]> {
    const all: T[] = [];
    for (let page = 1; page <= MAX_PAGES; page++) {
      const items = await this.json(schema, "GET", `${path}&page=${page}`, undefined, signal);
      all.push(...items);
      if (items.length < size) break;
    }
    return all;
  }
}
