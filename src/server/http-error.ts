import { Problem } from "../base/problem.ts";

/** A request that is turned down, with the HTTP status that says why. */
export class HttpError extends Problem {
  readonly status: number;

  constructor(status: number, message: string, remedy?: string) {
    super(message, { remedy });
    this.status = status;
  }
}
