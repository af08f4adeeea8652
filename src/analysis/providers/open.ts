import type { Clock } from "../../base/clock.ts";
import { withinMs } from "../../base/deadline.ts";
import { canonical } from "../../base/digest.ts";
import { formatDuration, toMs } from "../../base/duration.ts";
import { withoutSecrets } from "../../base/http.ts";
import { explain, Problem } from "../../base/problem.ts";
import type { Cluster } from "../../cluster/port.ts";
import type { ReadSecret } from "../../cluster/secrets.ts";
import type { MetricProviderSpec } from "../../policy/schema/analysis.ts";
import type { Provider } from "../provider.ts";
import type { Quoting } from "../template.ts";
import { RateLimited } from "./adapter.ts";
import { BACKENDS } from "./registry.ts";

export interface OpenProvider {
  provider: Provider;
  quoting?: Quoting;
}

/** What outlives one check of a provider. */
interface Session {
  pause?: { untilMs: number; message: string };
  made?: { from: string; value: unknown };
}

const PAUSE_MS = { usual: 30_000, most: 300_000 };
const LONGEST_MESSAGE = 400;

/** Gives providers what all of them need: credentials, a time limit, respect for rate limits, and safe messages. */
export function providerOpener(ports: {
  clock: Clock;
  readSecret?: ReadSecret;
  cluster?: Cluster;
}): (name: string, declared: MetricProviderSpec, namespace?: string) => OpenProvider {
  const { clock, readSecret, cluster } = ports;
  const sessions = new Map<string, Session>();

  return (name, { type, ...fields }, namespace) => {
    const backend = BACKENDS.get(type);
    const spec = backend?.spec.safeParse(fields).data;
    if (!backend || !spec)
      throw new Problem(`the provider ${name || type} is invalid`, { remedy: "Run belay validate." });
    const session = sessions.get(name) ?? {};
    sessions.set(name, session);
    let reading: Promise<Record<string, string>> | undefined;
    let secret: Record<string, string> = {};

    const connect = async (signal: AbortSignal): Promise<Provider> => {
      if (fields.secretRef) {
        if (!readSecret) throw new Problem("Secrets cannot be read without a cluster");
        reading ??= readSecret(
          { name: fields.secretRef.name, namespace: fields.secretRef.namespace ?? namespace },
          signal,
        );
        secret = await reading;
      }
      const once = <T>(make: () => T): T => {
        const from = canonical([type, spec, secret]);
        if (session.made?.from !== from) session.made = { from, value: make() };
        return session.made.value as T;
      };
      return backend.open({ spec, secret, clock, cluster, once });
    };

    const guarded = async <T>(
      signal: AbortSignal,
      ask: (provider: Provider, signal: AbortSignal) => Promise<T>,
    ): Promise<T> => {
      if (session.pause && clock.now() < session.pause.untilMs) throw new Problem(session.pause.message);
      const limitMs = toMs(String(spec.timeout));
      const late = new Problem(`no answer came within ${formatDuration(limitMs)}`);
      try {
        return await withinMs({ clock, limitMs, late, signal }, async (limited) =>
          ask(await connect(limited), limited),
        );
      } catch (error) {
        const message = fitForGit(explain(error), secret);
        if (error instanceof RateLimited) {
          session.pause = { untilMs: clock.now() + Math.min(error.waitMs ?? PAUSE_MS.usual, PAUSE_MS.most), message };
        }
        throw new Problem(message);
      }
    };

    const provider: Provider = {
      async values(query, signal) {
        const delayMs = toMs(String(spec.delay));
        const delayed = { ...query, fromMs: query.fromMs - delayMs, toMs: query.toMs - delayMs };
        if (delayed.toMs < (query.sinceMs ?? -Infinity))
          throw new Problem("its provider's data do not yet reach this release");
        return guarded(signal, (opened, limited) => opened.values(delayed, limited));
      },
    };
    if (backend.promql) {
      provider.counters = (query, signal) =>
        guarded(signal, async (opened, limited) => (await opened.counters?.(query, limited)) ?? []);
    }
    return { provider, quoting: backend.quoting };
  };
}

/** A backend may quote what it was sent, and its message goes to git: as one short line, with no credential. */
function fitForGit(message: string, secret: Record<string, string>): string {
  const basic = Buffer.from(`${secret.username?.trim()}:${secret.password?.trim()}`).toString("base64");
  const masked = withoutSecrets(message, [basic, ...Object.values(secret).map((value) => value.trim())])
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim();
  return masked.length > LONGEST_MESSAGE ? `${masked.slice(0, LONGEST_MESSAGE)}...` : masked;
}
