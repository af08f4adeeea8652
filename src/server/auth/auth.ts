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

/** A browser on this machine reaches loopback for any site that it has open. */
function rejectCrossSite({ host = "", origin, "sec-fetch-site": site }: IncomingHttpHeaders): void {
  // A name that an attacker has pointed at 127.0.0.1 shows in the Host header.
  if (!isLoopback(host.replace(/:\d+$/, ""))) {
    throw new HttpError(
      403,
      "without a token, Belay answers only to localhost",
      "Use localhost, or set --tokens-file.",
    );
  }
  const foreign = origin !== undefined && origin !== `http://${host}`;
  if (foreign || site === "cross-site" || site === "same-site") {
    throw new HttpError(403, "another site's page may not use this API");
  }
}

function parseSecret(text: string, file: string): string {
  if (text.trim() !== "") return text.trim();
  throw new Problem("the webhook secret is empty", { at: { file }, remedy: "Write the secret in it.", exitCode: 2 });
}

/** Decides who may ask what, and how often. It throws a Problem at once for a file that cannot be used. */
export class Auth {
  readonly #callers: (() => Map<string, Caller> | undefined) | undefined;
  readonly #local: boolean;
  readonly #limits: Record<"read" | "write" | "stranger" | "service", RateLimiter>;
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
      stranger: new RateLimiter(clock, { perSecond: 1, burst: 30 }),
      service: new RateLimiter(clock, { perSecond: 20, burst: 200 }),
    };
  }

  /** Undefined for a token that is unknown, or no longer known. */
  identify({ headers }: IncomingMessage): Caller | undefined {
    // What a standby passes on may have come from anywhere.
    if (this.#local && !headers[FORWARDED_HEADER]) return LOCAL_CALLER;
    const [, token] = /^bearer +(\S+)$/i.exec(headers.authorization ?? "") ?? [];
    return token === undefined ? undefined : this.#callers?.()?.get(hashToken(token));
  }

  /** Any one of the abilities is enough. Strangers are counted apart, so that they cannot lock a token out. */
  authorize(request: IncomingMessage, abilities: readonly Ability[]): Caller {
    const caller = this.identify(request);
    if (!caller) {
      this.#enforceLimit("stranger", request.socket.remoteAddress);
      const remedy = this.#callers ? "Send one as Authorization: Bearer TOKEN." : "Start Belay with --tokens-file.";
      throw new HttpError(401, "this needs a valid token", remedy);
    }
    if (caller === LOCAL_CALLER) rejectCrossSite(request.headers);
    this.#enforceLimit(request.method === "POST" ? "write" : "read", caller.name);
    if (abilities.some((ability) => caller.can.includes(ability))) return caller;
    throw new HttpError(
      403,
      `the token ${caller.name} lacks the ability "${abilities[0]}"`,
      "Add it to the token's can.",
    );
  }

  /** For a route that checks a credential of its own. */
  limitWebhook(request: IncomingMessage): void {
    this.#enforceLimit("service", request.socket.remoteAddress);
  }

  #enforceLimit(limit: "read" | "write" | "stranger" | "service", key = ""): void {
    const waitMs = this.#limits[limit].take(key);
    if (waitMs > 0) throw new RateLimitError(waitMs);
  }
}
