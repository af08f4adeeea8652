// Connects each metric to its backend, and to the series that the backend has for the release's pods.
import type { Clock } from "../base/clock.ts";
import { Problem } from "../base/problem.ts";
import type { Cluster } from "../cluster/port.ts";
import type { ReadSecret } from "../cluster/secrets.ts";
import type { Metric, MetricProviderSpec } from "../policy/schema/analysis.ts";
import { isBuiltIn, type MetricCheck, readsRouter } from "./metric-check.ts";
import type { MetricProvider } from "./provider.ts";
import { createProviderFactory, type ResolvedProvider } from "./providers/factory.ts";
import { DEFAULT_PROVIDER_TYPE } from "./providers/registry.ts";
import { type Discovery, discoverSeries } from "./series/discovery.ts";
import { assumedNames, type SeriesNames } from "./series/names.ts";

export interface BackendOptions {
  clock: Clock;
  /** Looks up a MetricProvider document. It is called at each check, so that edits in git take effect. */
  providers(name: string): { spec: MetricProviderSpec; namespace?: string } | undefined;
  /** Serves the metrics that name no provider: a Prometheus address, or a provider that is ready to use. */
  defaultProvider?: string | MetricProvider;
  /** Replaces every provider. Simulations use it. */
  override?: MetricProvider;
  /** The series that `override` stands for, if they are not the usual ones. */
  overrideNames?: SeriesNames;
  /** Also reads values that are only displayed: stable's for a limit, and each side's latency for a comparison. */
  showStable?: boolean;
  readSecret?: ReadSecret;
  cluster?: Cluster;
}

/** What the metrics of one check share. */
export interface CheckContext {
  /** Rejects with a Problem if the metric has no usable provider. */
  prepare(metric: Metric): Promise<MetricCheck>;
  supportsPromql(metric: Metric): boolean;
  /** Makes the next check look for the canary's series again, in case their names or labels have changed. */
  searchAgainForCanary(metric: Metric): Promise<void>;
  /** The entries to add to the analysis's memory. */
  memory(): Promise<(readonly [string, unknown])[]>;
}

/** In the analysis's memory, this and a provider's name stand beside the metrics' names. */
const SERIES_KEY_PREFIX = "/series/";

export class Backends {
  readonly #options: BackendOptions;
  readonly #resolve: ReturnType<typeof createProviderFactory>;

  constructor(options: BackendOptions) {
    this.#options = options;
    this.#resolve = createProviderFactory(options);
  }

  providerOf({ provider: name }: Pick<Metric, "provider">): ResolvedProvider {
    const { override, defaultProvider, providers } = this.#options;
    if (override) return { provider: override };
    if (name !== undefined) {
      const document = providers(name);
      if (!document)
        throw new Problem(`the MetricProvider "${name}" is not known`, { remedy: "Add it to the branch." });
      return this.#resolve(name, document.spec, document.namespace);
    }
    if (typeof defaultProvider === "object") return { provider: defaultProvider };
    if (defaultProvider) return this.#resolve("", { type: DEFAULT_PROVIDER_TYPE, address: defaultProvider });
    throw new Problem("no metrics backend is set", {
      remedy: "Start Belay with --prometheus, or name a MetricProvider in the metric.",
    });
  }

  /**
   * The series are searched for at most once for each provider, however many metrics read them. `nowMs` moves the check
   * into the past, while timeouts and signatures keep the clock's time.
   */
  beginCheck(
    request: Pick<MetricCheck, "analysis" | "subject" | "signal"> & { nowMs?: number },
    saved: ReadonlyMap<string, unknown> = new Map(),
  ): CheckContext {
    const { clock, showStable, overrideNames } = this.#options;
    const { application } = request.analysis;
    const common = { ...request, nowMs: request.nowMs ?? clock.now(), displayClock: showStable ? clock : undefined };
    const assumed = overrideNames ?? assumedNames(application);
    const searches = new Map<string, Promise<Discovery>>();
    const keyOf = ({ provider = "" }: Metric): string => SERIES_KEY_PREFIX + provider;
    return {
      prepare: async (metric) => {
        const resolved = this.providerOf(metric);
        const check = { ...common, ...resolved, metric, names: { canary: assumed, stable: assumed } };
        if (!resolved.searchable || !isBuiltIn(metric) || readsRouter(check)) return check;
        const key = keyOf(metric);
        const search = searches.get(key) ?? discoverSeries({ ...check, application }, saved.get(key));
        searches.set(key, search);
        return { ...check, names: (await search).names };
      },
      supportsPromql: (metric) => this.providerOf(metric).provider.counters !== undefined,
      async searchAgainForCanary(metric) {
        const memory = (await searches.get(keyOf(metric)))?.memory;
        if (memory) memory.canary = undefined;
      },
      async memory() {
        const entries = new Map([...saved].filter(([key]) => key.startsWith(SERIES_KEY_PREFIX)));
        for (const [key, search] of searches) entries.set(key, (await search).memory);
        return [...entries].filter(([, memory]) => memory);
      },
    };
  }
}
