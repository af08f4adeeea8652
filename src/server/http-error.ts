import { Problem } from "../base/problem.ts";

/** An error that becomes an API reply with this HTTP status. */
export class HttpError extends Problem {
  readonly status: number;

  constructor(status: number, message: string, remedy?: string) {
    super(message, { remedy });
    this.status = status;
  }
}
