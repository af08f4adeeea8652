/** Above this mean, Poisson and binomial counts are approximated by a normal distribution. */
const NORMAL_APPROXIMATION_FROM = 30;

/** A seeded random number generator, so that a simulation gives the same figures each time. */
export class SeededRandom {
  #state: number;

  constructor(seed: number) {
    this.#state = Math.imul(seed, 0x2c1b3c6d) ^ (seed >>> 7);
  }

  /** A number strictly between 0 and 1, made by hashing a counter. */
  uniform(): number {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    let bits = Math.imul(this.#state ^ (this.#state >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return (((bits ^ (bits >>> 15)) >>> 0) + 0.5) / 2 ** 32;
  }

  normal(): number {
    return Math.sqrt(-2 * Math.log(this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
  }

  /** The number of trials up to and including the first success. */
  geometric(chance: number): number {
    return 1 + Math.floor(Math.log(this.uniform()) / Math.log1p(-chance));
  }

  poisson(mean: number): number {
    if (mean > NORMAL_APPROXIMATION_FROM) return Math.max(0, Math.round(mean + Math.sqrt(mean) * this.normal()));
    const floor = Math.exp(-mean);
    let count = 0;
    for (let product = this.uniform(); product > floor; product *= this.uniform()) count++;
    return count;
  }

  binomial(trials: number, chance: number): number {
    if (trials === 0 || chance <= 0) return 0;
    if (chance > 0.5) return trials - this.binomial(trials, 1 - chance);
    const mean = trials * chance;
    if (mean > NORMAL_APPROXIMATION_FROM) {
      return Math.min(trials, Math.max(0, Math.round(mean + Math.sqrt(mean * (1 - chance)) * this.normal())));
    }
    let count = 0;
    for (let used = this.geometric(chance); used <= trials; used += this.geometric(chance)) count++;
    return count;
  }
}

/** The standard normal distribution function, to within 0.0002. */
export function normalCdf(z: number): number {
  return 1 / (1 + Math.exp(-z * (1.5976 + 0.070566 * z * z)));
}
