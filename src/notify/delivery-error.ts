export interface DeliveryFailure {
  status?: number;
  /** Sending the same again cannot help. */
  final?: boolean;
  /** How long the receiver asked to be left alone. */
  waitMs?: number;
}

/** Why something was not delivered. Its message holds no secret. */
export class DeliveryError extends Error {
  readonly refusal: DeliveryFailure;

  constructor(message: string, refusal: DeliveryFailure = {}) {
    super(message);
    this.name = "Undelivered";
    this.refusal = refusal;
  }
}
