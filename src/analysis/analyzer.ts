// Runs a policy's metrics against a release. A metric with `compare` is tested against stable (compare/check.ts); any
// other metric is checked against fixed limits (threshold.ts).
import type { Clock } from "../base/clock.ts";
import { describeError, Problem } from "../base/problem.ts";
import type { Cluster } from "../cluster/port.ts";
import type { ReadSecret } from "../cluster/secrets.ts";
import type { Metric, MetricProviderSpec } from "../policy/schema/analysis.ts";
import { checkComparison } from "./compare/check.ts";
import type { MetricCheck } from "./metric-check.ts";
import type { Analyzer, MetricResult } from "./port.ts";
import type { MetricProvider } from "./provider.ts";
import { createProviderFactory, type ResolvedProvider } from "./providers/factory.ts";
import { DEFAULT_PROVIDER_TYPE } from "./providers/registry.ts";
import { checkThreshold } from "./threshold.ts";

export interface AnalyzerOptions {
  clock: Clock;
  /** Looks up a MetricProvider document. It is called at each check, so that edits in git take effect. */
  providers(name: string): { spec: MetricProviderSpec; namespace?: string } | undefined;
  /** Serves the metrics that name no provider: a Prometheus address, or a provider that is ready to use. */
  defaultProvider?: string | MetricProvider;
  /** Replaces every provider. Simulations use it. */
  override?: MetricProvider;
  /** Also reads stable's value of each metric with a limit, for the dashboard. This costs one more query. */
  showStable?: boolean;
  readSecret?: ReadSecret;
  cluster?: Cluster;
}

interface MetricOutcome {
  result: MetricResult;
  memory?: unknown;
}

export function createAnalyzer(options: AnalyzerOptions): Analyzer {
  const resolveProvider = createProviderFactory(options);

  function providerOf({ provider: name }: Metric): ResolvedProvider {
    const { override, defaultProvider } = options;
    if (override) return { provider: override };
    if (name !== undefined) {
      const document = options.providers(name);
      if (!document)
        throw new Problem(`the MetricProvider "${name}" is not known`, { remedy: "Add it to the branch." });
      return resolveProvider(name, document.spec, document.namespace);
    }
    if (typeof defaultProvider === "object") return { provider: defaultProvider };
    if (defaultProvider) return resolveProvider("", { type: DEFAULT_PROVIDER_TYPE, address: defaultProvider });
    throw new Problem("no metrics backend is set", {
      remedy: "Start Belay with --prometheus, or name a MetricProvider in the metric.",
    });
  }

  async function checkOne(given: Omit<MetricCheck, "provider">, memory: unknown): Promise<MetricOutcome> {
    const { name, compare } = given.metric;
    try {
      const check = { ...given, ...providerOf(given.metric) };
      if (compare) return await checkComparison(check, compare, memory);
      return await checkThreshold(check, memory, options.showStable ? options.clock : undefined);
    } catch (error) {
      const summary = `${name} could not be read: ${describeError(error)}`;
      return { result: { name, verdict: "unknown", reason: "unreachable", summary }, memory };
    }
  }

  return {
    async check({ analysis, subject, memory }, signal) {
      signal.throwIfAborted();
      const nowMs = options.clock.now();
      const before = new Map(Object.entries(memory ?? {}));
      const outcomes = await Promise.all(
        analysis.metrics.map((metric) =>
          checkOne({ analysis, metric, subject, nowMs, signal }, before.get(metric.name)),
        ),
      );
      signal.throwIfAborted();
      const kept = outcomes.flatMap(({ result, memory }) => (memory ? [[result.name, memory] as const] : []));
      const results = outcomes.map(({ result }) => result);
      return kept.length > 0 ? { results, memory: Object.fromEntries(kept) } : { results };
    },
  };
}
