import type { z } from "zod";
import type { Clock } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import type { Cluster } from "../../cluster/port.ts";
import type { MetricQuery } from "../provider.ts";

/** What an adapter is given for one check. */
export interface ProviderConnection<Spec> {
  spec: Spec;
  /** The decoded values of the provider's Secret; empty when it names none. */
  secret: Record<string, string>;
  clock: Clock;
  cluster?: Cluster;
  /** Makes something once, such as a client that caches its token, and again when the spec or the Secret changes. */
  once<T>(make: () => T): T;
}

/** The backend has asked for a pause. No query is sent to it until that is over. */
export class RateLimitError extends Problem {
  readonly waitMs: number | undefined;

  constructor(host: string, waitMs?: number) {
    super(`${host} is limiting the rate of queries`, { remedy: "Raise the analysis interval, or the limit." });
    this.waitMs = waitMs;
  }
}

export function secretValue(secret: Record<string, string>, key: string): string {
  // A Secret made with `echo` ends in a line break, which no header may hold.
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

/** Part of a result can pass where the whole would fail, so it is no result. */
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

/** The last of a series' points that has a value. A backend leaves a point null until its data have come. */
export function latestValue(values: (number | null | undefined)[]): number {
  return values.findLast((value) => typeof value === "number") ?? Number.NaN;
}

/** How long a hosted backend may take to show a point. */
const MAX_INGESTION_DELAY_MS = 300_000;

/** Where to start looking for a series' latest point: before the window, but never in the last version's time. */
export function lookbackStartMs({ fromMs, toMs, sinceMs = -Infinity }: MetricQuery): number {
  return Math.min(toMs - 1000, Math.max(fromMs - MAX_INGESTION_DELAY_MS, sinceMs));
}

/** Unlike `Number`, this reads Go's `+Inf`, and does not take empty text for zero. */
export function toNumber(text: string): number {
  return text.trim() === "" ? Number.NaN : Number(text.replace(/Inf$/, "Infinity"));
}

export function clusterOf({ cluster }: ProviderConnection<unknown>): Cluster {
  if (!cluster) throw new Problem("this provider needs a cluster");
  return cluster;
}
