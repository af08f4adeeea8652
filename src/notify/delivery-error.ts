export interface DeliveryFailure {
  /** The HTTP status, if the receiver replied. */
  status?: number;
  /** True when a retry cannot succeed. */
  final?: boolean;
  /** How long the receiver asked Belay to wait before the next request. */
  waitMs?: number;
}

/** A failed delivery to a forge or alert channel. The message contains no secret, so it can be logged. */
export class DeliveryError extends Error {
  readonly failure: DeliveryFailure;

  constructor(message: string, failure: DeliveryFailure = {}) {
    super(message);
    this.name = "Undelivered";
    this.failure = failure;
  }
}
