import type { Clock } from "../../base/clock.ts";
import { canonicalJson } from "../../base/digest.ts";
import { formatDuration, toMs } from "../../base/duration.ts";
import { redactSecrets } from "../../base/http.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { withTimeout } from "../../base/timeout.ts";
import type { Cluster } from "../../cluster/port.ts";
import type { ReadSecret } from "../../cluster/secrets.ts";
import type { MetricProviderSpec } from "../../policy/schema/analysis.ts";
import type { MetricProvider } from "../provider.ts";
import type { Quoting } from "../template.ts";
import { QueryThrottledError } from "./adapter.ts";
import { PROVIDER_TYPES } from "./registry.ts";

export interface ResolvedProvider {
  provider: MetricProvider;
  quoting?: Quoting;
  secondsSuffix?: string;
  /** Whether PromQL can ask the backend which series it has. */
  searchable?: boolean;
  writingQuery?: RegExp;
}

/** The state that is kept for a provider between checks. */
interface ProviderState {
  pause?: { untilMs: number; message: string };
  cached?: { from: string; value: unknown };
}

const RATE_LIMIT_PAUSE_MS = { default: 30_000, max: 300_000 };
const MAX_MESSAGE_LENGTH = 400;

/**
 * Returns a function that turns a MetricProvider document into a provider. It wraps the adapter in what every backend
 * needs: reading the Secret, `timeout`, `delay`, a pause after a rate limit, and error messages with no credentials.
 */
export function createProviderFactory(ports: {
  clock: Clock;
  readSecret?: ReadSecret;
  cluster?: Cluster;
}): (name: string, declared: MetricProviderSpec, namespace?: string) => ResolvedProvider {
  const { clock, readSecret, cluster } = ports;
  const states = new Map<string, ProviderState>();

  return (name, { type, ...fields }, namespace) => {
    const backend = PROVIDER_TYPES.get(type);
    const spec = backend?.spec.safeParse(fields).data;
    if (!backend || !spec)
      throw new Problem(`the provider ${name || type} is invalid`, { remedy: "Run belay validate." });
    const state = states.get(name) ?? {};
    states.set(name, state);
    let reading: Promise<Record<string, string>> | undefined;
    let secret: Record<string, string> = {};

    const connect = async (signal: AbortSignal): Promise<MetricProvider> => {
      if (fields.secretRef) {
        if (!readSecret) throw new Problem("Secrets cannot be read without a cluster");
        reading ??= readSecret(
          { name: fields.secretRef.name, namespace: fields.secretRef.namespace ?? namespace },
          signal,
        );
        secret = await reading;
      }
      const once = <T>(make: () => T): T => {
        const from = canonicalJson([type, spec, secret]);
        if (state.cached?.from !== from) state.cached = { from, value: make() };
        return state.cached.value as T;
      };
      return backend.open({ spec, secret, clock, cluster, once });
    };

    const guarded = async <T>(
      signal: AbortSignal,
      run: (provider: MetricProvider, signal: AbortSignal) => Promise<T>,
    ): Promise<T> => {
      if (state.pause && clock.now() < state.pause.untilMs) throw new Problem(state.pause.message);
      const timeoutMs = toMs(String(spec.timeout));
      const timeoutError = new Problem(`no answer came within ${formatDuration(timeoutMs)}`);
      try {
        return await withTimeout({ clock, timeoutMs, timeoutError, signal }, async (limited) =>
          run(await connect(limited), limited),
        );
      } catch (error) {
        const message = sanitizeMessage(describeError(error), secret);
        if (error instanceof QueryThrottledError) {
          state.pause = {
            untilMs: clock.now() + Math.min(error.waitMs ?? RATE_LIMIT_PAUSE_MS.default, RATE_LIMIT_PAUSE_MS.max),
            message,
          };
        }
        throw new Problem(message);
      }
    };

    const provider: MetricProvider = {
      async values(query, signal) {
        const delayMs = toMs(String(spec.delay));
        const delayed = { ...query, fromMs: query.fromMs - delayMs, toMs: query.toMs - delayMs };
        if (delayed.toMs < (query.sinceMs ?? -Infinity))
          throw new Problem("the release is younger than its provider's delay");
        return guarded(signal, (opened, limited) => opened.values(delayed, limited));
      },
    };
    if (backend.promql) {
      provider.counters = (query, signal) =>
        guarded(signal, async (opened, limited) => (await opened.counters?.(query, limited)) ?? []);
    }
    if (backend.exactNames) {
      provider.metricNames = (signal) =>
        guarded(signal, async (opened, limited) => (await opened.metricNames?.(limited)) ?? []);
    }
    const { quoting, secondsSuffix, promql: searchable, writingQuery } = backend;
    return { provider, quoting, secondsSuffix, searchable, writingQuery };
  };
}

/** Reduces a message to one short line with no credentials. A backend may echo its request, and messages go to git. */
function sanitizeMessage(message: string, secret: Record<string, string>): string {
  const basic = Buffer.from(`${secret.username?.trim()}:${secret.password?.trim()}`).toString("base64");
  const masked = redactSecrets(message, [basic, ...Object.values(secret).map((value) => value.trim())])
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim();
  return masked.length > MAX_MESSAGE_LENGTH ? `${masked.slice(0, MAX_MESSAGE_LENGTH)}...` : masked;
}
