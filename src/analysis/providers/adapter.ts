// The types and functions that the adapters share. ../provider.ts says how to write an adapter.
import type { z } from "zod";
import type { Clock } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import type { Cluster } from "../../cluster/port.ts";

/** What an adapter is given for one check. */
export interface ProviderConnection<Spec> {
  spec: Spec;
  /** The decoded values of the provider's Secret. Empty if the provider names no Secret. */
  secret: Record<string, string>;
  clock: Clock;
  cluster?: Cluster;
  /** Caches one value across checks, such as a client that holds a token, until the spec or the Secret changes. */
  once<T>(make: () => T): T;
}

/** Thrown when the backend throttles a query. No further query is sent to the backend until the wait is over. */
export class QueryThrottledError extends Problem {
  readonly waitMs: number | undefined;

  constructor(host: string, waitMs?: number) {
    super(`${host} is limiting the rate of queries`, { remedy: "Raise the analysis interval, or the limit." });
    this.waitMs = waitMs;
  }
}

export function secretValue(secret: Record<string, string>, key: string): string {
  // A Secret made with `echo` ends in a line break, which is not allowed in a header.
  const value = secret[key]?.trim();
  if (!value) throw new Problem(`the provider's Secret has no key ${key}`, { remedy: "Add it." });
  return value;
}

export function parseReply<Shape extends z.ZodType>(shape: Shape, reply: unknown): z.output<Shape> {
  const parsed = shape.safeParse(reply);
  if (parsed.success) return parsed.data;
  const where = parsed.error.issues[0]?.path.join(".");
  throw new Problem(`the reply is not in the documented form${where ? ` at ${where}` : ""}`, {
    remedy: "Check the provider's type and address.",
  });
}

/** A partial result could pass where the full result would fail, so it is treated as an error. */
export function incompleteReplyError(why: string): Problem {
  return new Problem(`the reply is incomplete: ${why}`);
}

const MAX_PAGES = 20;

/** Follows a backend's page tokens to the end. */
export async function fetchAllPages<Item>(
  page: (token: string | undefined) => Promise<{ items: Item[]; next?: string | null }>,
): Promise<Item[]> {
  const all: Item[][] = [];
  let token: string | undefined;
  while (all.length < MAX_PAGES) {
    const { items, next } = await page(token);
    all.push(items);
    if (!next) return all.flat();
    token = next;
  }
  throw new Problem(`the result has more than ${MAX_PAGES} pages`, { remedy: "Aggregate it in the query." });
}

/** Returns the last point that has a value, or NaN. A backend leaves a point null until its data have arrived. */
export function latestValue(values: (number | null | undefined)[]): number {
  return values.findLast((value) => typeof value === "number") ?? Number.NaN;
}

/** Unlike `Number`, this parses Go's `+Inf`, and returns NaN for an empty string. */
export function toNumber(text: string): number {
  return text.trim() === "" ? Number.NaN : Number(text.replace(/Inf$/, "Infinity"));
}

export function clusterOf({ cluster }: ProviderConnection<unknown>): Cluster {
  if (!cluster) throw new Problem("this provider needs a cluster");
  return cluster;
}
