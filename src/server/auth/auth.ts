import type { IncomingHttpHeaders, IncomingMessage } from "node:http";
import { Problem } from "../../base/problem.ts";
import { isLoopback } from "../address.ts";
import { FORWARDED_HEADER } from "../forward.ts";
import { HttpError } from "../http-error.ts";
import type { ServerOptions } from "../port.ts";
import type { Ability } from "../replies.ts";
import { RateLimiter } from "./rate-limiter.ts";
import { rotatingFile } from "./rotating-file.ts";
import { type Caller, hashToken, parseTokens } from "./tokens.ts";

const LOCAL_CALLER: Caller = { name: "localhost", can: ["read", "command", "deploy"], workloads: ["*"], mayUse: [] };

export class RateLimitError extends HttpError {
  readonly seconds: number;

  constructor(waitMs: number) {
    const seconds = Math.ceil(waitMs / 1000);
    super(429, "too many requests", `Try again in ${seconds}s.`);
    this.seconds = seconds;
  }
}

/** Guards token-free access on loopback, which any site that is open in a local browser could otherwise reach. */
function rejectCrossSite({ host = "", origin, "sec-fetch-site": site }: IncomingHttpHeaders): void {
  // In a DNS rebinding attack, the Host header carries the attacker's domain.
  if (!isLoopback(host.replace(/:\d+$/, ""))) {
    throw new HttpError(
      403,
      "without a token, Belay answers only to localhost",
      "Use localhost, or set --tokens-file.",
    );
  }
  const foreign = origin !== undefined && origin !== `http://${host}`;
  if (foreign || site === "cross-site" || site === "same-site") {
    throw new HttpError(403, "cross-site requests to this API are not allowed");
  }
}

function parseSecret(text: string, file: string): string {
  if (text.trim() !== "") return text.trim();
  throw new Problem("the webhook secret is empty", {
    at: { file },
    remedy: "Write the secret to that file.",
    exitCode: 2,
  });
}

/**
 * Authenticates, authorises and rate-limits requests. The constructor throws a Problem if the tokens file or webhook
 * secret file is unusable.
 */
export class Auth {
  readonly #callers: (() => Map<string, Caller> | undefined) | undefined;
  readonly #local: boolean;
  readonly #limits: Record<"read" | "write" | "anonymous" | "webhook", RateLimiter>;
  readonly webhookSecret: () => string | undefined;

  constructor({ listen, tokensFile, webhookSecretFile: secretFile, clock, log }: ServerOptions) {
    this.#callers = tokensFile ? rotatingFile(tokensFile, (text) => parseTokens(text, tokensFile), log) : undefined;
    this.webhookSecret = secretFile
      ? rotatingFile(secretFile, (text) => parseSecret(text, secretFile), log)
      : () => undefined;
    this.#local = !tokensFile && isLoopback(listen.host);
    this.#limits = {
      read: new RateLimiter(clock, { perSecond: 50, burst: 200 }),
      write: new RateLimiter(clock, { perSecond: 1, burst: 60 }),
      anonymous: new RateLimiter(clock, { perSecond: 1, burst: 30 }),
      webhook: new RateLimiter(clock, { perSecond: 20, burst: 200 }),
    };
  }

  /** The caller behind a request. Undefined if the token is missing, unknown or revoked. */
  identify({ headers }: IncomingMessage): Caller | undefined {
    // A request forwarded by a standby arrives on loopback but may have come from anywhere.
    if (this.#local && !headers[FORWARDED_HEADER]) return LOCAL_CALLER;
    const [, token] = /^bearer +(\S+)$/i.exec(headers.authorization ?? "") ?? [];
    return token === undefined ? undefined : this.#callers?.()?.get(hashToken(token));
  }

  /**
   * Returns the caller if it has any one of the abilities, and throws an HttpError otherwise. Callers with no valid
   * token have a separate rate limit, so that they cannot use up a token's.
   */
  authorize(request: IncomingMessage, abilities: readonly Ability[]): Caller {
    const caller = this.identify(request);
    if (!caller) {
      this.#enforceLimit("anonymous", request.socket.remoteAddress);
      const remedy = this.#callers ? "Send one as Authorization: Bearer TOKEN." : "Start Belay with --tokens-file.";
      throw new HttpError(401, "this request needs a valid token", remedy);
    }
    if (caller === LOCAL_CALLER) rejectCrossSite(request.headers);
    this.#enforceLimit(request.method === "POST" ? "write" : "read", caller.name);
    if (abilities.some((ability) => caller.can.includes(ability))) return caller;
    throw new HttpError(
      403,
      `the token ${caller.name} lacks the ability "${abilities[0]}"`,
      "Add the ability to the token's can list in the tokens file.",
    );
  }

  /** Applies only a rate limit, for routes that check a credential of their own. */
  limitWebhook(request: IncomingMessage): void {
    this.#enforceLimit("webhook", request.socket.remoteAddress);
  }

  #enforceLimit(limit: "read" | "write" | "anonymous" | "webhook", key = ""): void {
    const waitMs = this.#limits[limit].take(key);
    if (waitMs > 0) throw new RateLimitError(waitMs);
  }
}
