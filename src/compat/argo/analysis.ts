// Converts Argo Rollouts' analyses into a policy's metrics and hooks.
import { DURATION_PATTERN, formatDuration, toMs } from "../../base/duration.ts";
import { type Fields, mapScalars, type ValuePath, valueAt } from "../../base/value.ts";
import type { Conversion } from "../conversion.ts";
import { limitsOf } from "./conditions.ts";
import {
  type AnalysisTemplate,
  type ArgoAnalysis,
  type ArgoMetric,
  durationOf,
  reportDropped,
  reportOtherFields,
} from "./schema.ts";

export interface ParsedAnalysisTemplate {
  conversion: Conversion;
  spec?: AnalysisTemplate;
}

/**
 * For each Argo provider that takes a query: the MetricProvider's type, the fields that are converted, and the keys
 * that its Secret must have.
 */
const PROVIDERS: Record<string, { type: string; read: string[]; secret?: string }> = {
  prometheus: { type: "prometheus", read: ["address", "insecure"] },
  graphite: { type: "graphite", read: ["address"] },
  datadog: { type: "datadog", read: ["interval"], secret: "datadog_api_key and datadog_application_key" },
  newRelic: { type: "newrelic", read: [], secret: "newrelic_account_id and newrelic_query_key" },
};

/** Merges all analyses of one Rollout, because a policy has only one set of checks. */
export class AnalysisConverter {
  readonly metrics: Fields[] = [];
  readonly hooks: Fields[] = [];
  readonly #conversion: Conversion;
  readonly #templates: readonly ParsedAnalysisTemplate[];
  /** The name of Argo's canary or preview Service. References to it are rewritten, since Belay generates its own. */
  readonly #canaryService: string | undefined;
  readonly #intervalsMs: number[] = [];
  readonly #failureLimits: number[] = [];

  constructor(conversion: Conversion, templates: readonly ParsedAnalysisTemplate[], canaryService: string | undefined) {
    this.#conversion = conversion;
    this.#templates = templates;
    this.#canaryService = canaryService;
  }

  /** The policy's `analysis`, with the shortest interval and the lowest failure limit of all the metrics. */
  get analysis(): object | undefined {
    if (this.metrics.length + this.hooks.length === 0) return undefined;
    const interval =
      this.#intervalsMs.length > 0 ? formatDuration(Math.max(1000, Math.min(...this.#intervalsMs))) : undefined;
    return { interval, failureLimit: Math.min(...this.#failureLimits), metrics: this.metrics };
  }

  /**
   * Adds an analysis. Returns how many milliseconds it would have run under Argo, or 0 if it has no count. Its Job
   * metrics become hooks of type `hookType`.
   */
  add(analysis: ArgoAnalysis, path: ValuePath, hookType: string): number {
    reportOtherFields(this.#conversion, path, ["templates", "args"]);
    const lengthsMs = analysis.templates.flatMap(({ templateName, clusterScope }, index) => {
      const template = this.#templates.find(
        ({ conversion }) =>
          conversion.name === templateName &&
          (clusterScope
            ? conversion.kind !== "AnalysisTemplate"
            : conversion.kind === "AnalysisTemplate" && conversion.namespace === this.#conversion.namespace),
      );
      if (!template)
        this.#conversion.report(
          "error",
          [...path, "templates", index],
          `names ${templateName}, which is not in the repository`,
          "Commit it.",
        );
      const values = this.#argumentsOf([...(template?.spec?.args ?? []), ...analysis.args]);
      return (template?.spec?.metrics ?? []).map((metric, at) =>
        this.#addMetric(template?.conversion ?? this.#conversion, metric, ["spec", "metrics", at], values, hookType),
      );
    });
    return Math.max(0, ...lengthsMs);
  }

  /**
   * Resolves each argument to text, or to undefined if it has none. Of two with one name, the later wins. The latest
   * pod hash becomes the marker `{{ hash }}`, which is no variable of Belay's: `#substituteArguments` turns a
   * `pod_template_hash` matcher on it into one on `{{ pods }}`, and rejects any other use.
   */
  #argumentsOf(all: ArgoAnalysis["args"]): Map<string, string | undefined> {
    const field = (path: unknown): unknown => {
      const [, map, key = ""] = /^metadata\.(labels|annotations)\['(.+)'\]$/.exec(String(path)) ?? [];
      if (path === "metadata.namespace") return this.#conversion.namespace;
      return valueAt(this.#conversion.from.value, map ? ["metadata", map, key] : String(path).split("."));
    };
    return new Map(
      all.map(({ name, value, valueFrom }) => {
        const found = valueFrom?.fieldRef ? field(valueAt(valueFrom, ["fieldRef", "fieldPath"])) : value;
        const isHash = valueFrom?.podTemplateHashValue === "Latest";
        return [name, isHash ? "{{ hash }}" : typeof found === "string" ? found : undefined];
      }),
    );
  }

  /** Substitutes the template's arguments. Returns undefined if an argument has no equivalent in Belay. */
  #substituteArguments(fields: Fields, values: Map<string, string | undefined>, isQuery: boolean): Fields | undefined {
    const service = this.#canaryService?.replaceAll(".", "\\.");
    const filled = mapScalars(fields, (scalar) => {
      if (typeof scalar !== "string") return scalar;
      const text = scalar
        .replace(/\{\{\s*args\.([\w.-]+)\s*\}\}/g, (whole, name: string) => values.get(name) ?? whole)
        .replace(/\w*pod_template_hash\s*=~?\s*"\{\{ hash \}\}"/g, 'pod=~"{{ pods }}"');
      return service
        ? text.replace(new RegExp(`(?<![\\w-])${service}(?![\\w-])`, "g"), isQuery ? "{{ backend }}" : "$(CANARY_HOST)")
        : text;
    });
    return /\{\{\s*(args\.|hash )/.test(JSON.stringify(filled)) ? undefined : (filled as Fields);
  }

  /**
   * Adds one metric, and returns how many milliseconds it would have run under Argo. Here and in `#addQuery`,
   * `conversion` is the template's, which gets the findings, and `this.#conversion` is the Rollout's.
   */
  #addMetric(
    conversion: Conversion,
    written: ArgoMetric,
    path: ValuePath,
    values: Map<string, string | undefined>,
    hookType: string,
  ): number {
    const [type = ""] = Object.keys(written.provider);
    const metric = this.#substituteArguments(written, values, type !== "job") as ArgoMetric | undefined;
    if (!metric) {
      reportDropped(
        conversion,
        path,
        `It needs an argument for which the Rollout ${this.#conversion.name} gives no literal value. Write the check by hand.`,
      );
      return 0;
    }
    const job = metric.provider.job?.spec;
    if (job) this.hooks.push({ name: metric.name, type: hookType, job });
    else if (!this.#addQuery(conversion, metric, path, type)) return 0;
    reportOtherFields(conversion, path, [
      "name",
      "interval",
      "count",
      "failureLimit",
      "successCondition",
      "failureCondition",
      "provider",
    ]);
    const interval = durationOf(metric.interval ?? "");
    const intervalMs = DURATION_PATTERN.test(interval) ? toMs(interval) : 0;
    if (intervalMs > 0) this.#intervalsMs.push(intervalMs);
    // Argo's limit is the number of failures that are tolerated. Belay's is the number that fails the release.
    this.#failureLimits.push(Math.max(0, Number(metric.failureLimit) || 0) + 1);
    return intervalMs * Math.max(0, (Number(metric.count) || 1) - 1);
  }

  /** Adds the check and its MetricProvider, unless an equal check exists. Returns false if it cannot be converted. */
  #addQuery(conversion: Conversion, metric: ArgoMetric, path: ValuePath, type: string): boolean {
    const known = Object.hasOwn(PROVIDERS, type) ? PROVIDERS[type] : undefined;
    const fields = metric.provider[type] ?? {};
    const { query } = fields;
    const { successCondition, failureCondition } = metric;
    const limits = limitsOf(successCondition ?? failureCondition ?? "", successCondition === undefined);
    if (!known || typeof query !== "string" || !limits) {
      const part = known && query ? [successCondition ? "successCondition" : "failureCondition"] : ["provider", type];
      reportDropped(
        conversion,
        [...path, ...part],
        `The check ${metric.name} is missing from the policy: write it by hand.`,
      );
      return false;
    }
    if (successCondition && failureCondition)
      reportDropped(
        conversion,
        [...path, "failureCondition"],
        "Any value that does not meet successCondition now fails the check.",
      );
    reportOtherFields(conversion, [...path, "provider", type], ["query", ...known.read]);
    if (!query.includes("{{"))
      conversion.report(
        "warning",
        [...path, "provider", type, "query"],
        "may not tell the versions apart",
        'Select by pod=~"{{ pods }}".',
      );
    if (known.secret)
      conversion.report(
        "warning",
        [...path, "provider", type],
        `needs the Secret ${known.type} in ${this.#conversion.namespace}, with the keys ${known.secret}`,
      );
    if (this.metrics.some((other) => other.query === query && other.min === limits.min && other.max === limits.max))
      return true;
    const name = this.metrics.some((other) => other.name === metric.name)
      ? `${metric.name}-${this.metrics.length + 1}`
      : metric.name;
    const provider = `${this.#conversion.namespace}.${this.#conversion.name}.${name}`;
    const secretRef = known.secret && { name: known.type };
    this.#conversion.addBelayDocument("MetricProvider", provider, {
      type: known.type,
      address: fields.address,
      insecureSkipVerify: fields.insecure,
      secretRef,
    });
    this.metrics.push({ name, provider, query, ...limits, window: fields.interval });
    return true;
  }
}
