import crypto from "node:crypto";
import { syncBuiltinESMExports } from "node:module";

/** A small seeded generator (mulberry32). */
export class Random {
  #state: number;

  constructor(seed: number) {
    this.#state = Math.imul(seed, 0x9e3779b1);
  }

  /** From 0 up to, but not including, 1. */
  next(): number {
    this.#state = (this.#state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(this.#state ^ (this.#state >>> 15), 1 | this.#state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  }

  chance(probability: number): boolean {
    return this.next() < probability;
  }

  /** Both ends included. */
  between(least: number, most: number): number {
    return least + Math.floor(this.next() * (most - least + 1));
  }

  pick<T>(items: readonly T[]): T {
    return items[this.between(0, items.length - 1)];
  }

  weighted<T extends { weight: number }>(items: readonly T[]): T {
    let left = this.next() * items.reduce((sum, { weight }) => sum + weight, 0);
    return items.find(({ weight }) => {
      left -= weight;
      return left < 0;
    });
  }
}

/** Belay draws its key, its ids and its jitter from the platform. Seeding those too makes a replay exact. */
export async function withSeededPlatform<T>(random: Random, work: () => Promise<T>): Promise<T> {
  const { randomBytes, randomUUID } = crypto;
  const { random: platformRandom } = Math;
  const bytes = (size: number) => Buffer.from(Array.from({ length: size }, () => random.between(0, 255)));
  const uuid = () => [4, 2, 2, 2, 6].map((size) => bytes(size).toString("hex")).join("-");
  Object.assign(crypto, { randomBytes: bytes, randomUUID: uuid });
  Math.random = () => random.next();
  syncBuiltinESMExports();
  try {
    return await work();
  } finally {
    Object.assign(crypto, { randomBytes, randomUUID });
    Math.random = platformRandom;
    syncBuiltinESMExports();
  }
}
