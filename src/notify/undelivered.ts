export interface Refusal {
  status?: number;
  /** Sending the same again cannot help. */
  final?: boolean;
  /** How long the receiver asked to be left alone. */
  waitMs?: number;
}

/** Why something was not delivered. Its message holds no secret. */
export class Undelivered extends Error {
  readonly refusal: Refusal;

  constructor(message: string, refusal: Refusal = {}) {
    super(message);
    this.name = "Undelivered";
    this.refusal = refusal;
  }
}
