import { z } from "zod";
import { isSuccess, redactSecrets, retryAfterMs } from "../../base/http.ts";
import { clip, oneLine } from "../../journal/message.ts";
import { DeliveryError } from "../delivery-error.ts";
import type { JsonRequest } from "../http.ts";
import type { ForgeConnection } from "./adapter.ts";

/** A revert is among the newest pull requests, so a search need not read on for ever. */
const MAX_PAGES = 20;
const RATE_LIMIT_WAIT_MS = 60_000;

/** It ends up as a link in alerts and on the dashboard. */
export const pageUrl = z.url({ protocol: /^https?$/ });

/** A forge's JSON API. */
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
    const said = /^\s*[{[]/.test(reply.body) ? `: ${clip(oneLine(redactSecrets(reply.body, [credential])), 300)}` : "";
    const limited = status === 429 || (status === 403 && /rate limit/i.test(reply.body));
    throw new DeliveryError(`${url.host} answered ${status}${said}`, {
      status,
      // A token or a right that is missing may yet be put right, so only a request found wrong is final.
      final: status === 400 || status === 422,
      waitMs: retryAfterMs(reply, clock.now()) ?? (limited ? RATE_LIMIT_WAIT_MS : undefined),
    });
  }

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
        `${new URL(this.#base).host} did not answer as its API says. Check --forge and --forge-url`,
      );
    }
  }

  /** `path` ends in a query that asks for `size` items a page. */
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
