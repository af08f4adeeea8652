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
  out: Conversion;
  spec?: AnalysisTemplate;
}

/** Argo's providers that take a query: the MetricProvider's type, the fields that carry over, and its Secret's keys. */
const PROVIDERS: Record<string, { type: string; read: string[]; secret?: string }> = {
  prometheus: { type: "prometheus", read: ["address", "insecure"] },
  graphite: { type: "graphite", read: ["address"] },
  datadog: { type: "datadog", read: ["interval"], secret: "datadog_api_key and datadog_application_key" },
  newRelic: { type: "newrelic", read: [], secret: "newrelic_account_id and newrelic_query_key" },
};

/** Gathers the analyses of one Rollout into the one set of checks that a policy has. */
export class AnalysisConverter {
  readonly metrics: Fields[] = [];
  readonly hooks: Fields[] = [];
  readonly #out: Conversion;
  readonly #templates: readonly ParsedAnalysisTemplate[];
  /** Argo's name for the Service of the new version, which goes. */
  readonly #canaryService: string | undefined;
  readonly #intervalsMs: number[] = [];
  readonly #failureLimits: number[] = [];

  constructor(out: Conversion, templates: readonly ParsedAnalysisTemplate[], canaryService: string | undefined) {
    this.#out = out;
    this.#templates = templates;
    this.#canaryService = canaryService;
  }

  /** The policy's `analysis`: the shortest interval and the strictest limit of them all. */
  get analysis(): object | undefined {
    if (this.metrics.length + this.hooks.length === 0) return undefined;
    const interval =
      this.#intervalsMs.length > 0 ? formatDuration(Math.max(1000, Math.min(...this.#intervalsMs))) : undefined;
    return { interval, failureLimit: Math.min(...this.#failureLimits), metrics: this.metrics };
  }

  /** Gives how long the analysis would have run, where it has a count. `hookType` is when its Jobs are to run. */
  add(analysis: ArgoAnalysis, path: ValuePath, hookType: string): number {
    reportOtherFields(this.#out, path, ["templates", "args"]);
    const lengthsMs = analysis.templates.flatMap(({ templateName, clusterScope }, index) => {
      const template = this.#templates.find(
        ({ out }) =>
          out.name === templateName &&
          (clusterScope
            ? out.kind !== "AnalysisTemplate"
            : out.kind === "AnalysisTemplate" && out.namespace === this.#out.namespace),
      );
      if (!template)
        this.#out.report(
          "error",
          [...path, "templates", index],
          `names ${templateName}, which is not in the repository`,
          "Commit it.",
        );
      const values = this.#argumentsOf([...(template?.spec?.args ?? []), ...analysis.args]);
      return (template?.spec?.metrics ?? []).map((metric, at) =>
        this.#metric(template?.out ?? this.#out, metric, ["spec", "metrics", at], values, hookType),
      );
    });
    return Math.max(0, ...lengthsMs);
  }

  #argumentsOf(all: ArgoAnalysis["args"]): Map<string, string | undefined> {
    const field = (path: unknown): unknown => {
      const [, map, key = ""] = /^metadata\.(labels|annotations)\['(.+)'\]$/.exec(String(path)) ?? [];
      if (path === "metadata.namespace") return this.#out.namespace;
      return valueAt(this.#out.from.value, map ? ["metadata", map, key] : String(path).split("."));
    };
    return new Map(
      all.map(({ name, value, valueFrom }) => {
        const found = valueFrom?.fieldRef ? field(valueAt(valueFrom, ["fieldRef", "fieldPath"])) : value;
        const isHash = valueFrom?.podTemplateHashValue === "Latest";
        return [name, isHash ? "{{ hash }}" : typeof found === "string" ? found : undefined];
      }),
    );
  }

  /** Undefined when an argument has no equivalent. */
  #filled(fields: Fields, values: Map<string, string | undefined>, isQuery: boolean): Fields | undefined {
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

  #metric(
    out: Conversion,
    written: ArgoMetric,
    path: ValuePath,
    values: Map<string, string | undefined>,
    hookType: string,
  ): number {
    const [type = ""] = Object.keys(written.provider);
    const metric = this.#filled(written, values, type !== "job") as ArgoMetric | undefined;
    if (!metric) {
      reportDropped(
        out,
        path,
        `It needs an argument that the Rollout ${this.#out.name} gives no plain value. Write the check by hand.`,
      );
      return 0;
    }
    const job = metric.provider.job?.spec;
    if (job) this.hooks.push({ name: metric.name, type: hookType, job });
    else if (!this.#query(out, metric, path, type)) return 0;
    reportOtherFields(out, path, [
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
    // Argo's limit is the number of failures that it tolerates.
    this.#failureLimits.push(Math.max(0, Number(metric.failureLimit) || 0) + 1);
    return intervalMs * Math.max(0, (Number(metric.count) || 1) - 1);
  }

  #query(out: Conversion, metric: ArgoMetric, path: ValuePath, type: string): boolean {
    const known = Object.hasOwn(PROVIDERS, type) ? PROVIDERS[type] : undefined;
    const fields = metric.provider[type] ?? {};
    const { query } = fields;
    const { successCondition, failureCondition } = metric;
    const limits = limitsOf(successCondition ?? failureCondition ?? "", successCondition === undefined);
    if (!known || typeof query !== "string" || !limits) {
      const part = known && query ? [successCondition ? "successCondition" : "failureCondition"] : ["provider", type];
      reportDropped(out, [...path, ...part], `The check ${metric.name} is missing from the policy: write it by hand.`);
      return false;
    }
    if (successCondition && failureCondition)
      reportDropped(out, [...path, "failureCondition"], "Whatever does not succeed now fails.");
    reportOtherFields(out, [...path, "provider", type], ["query", ...known.read]);
    if (!query.includes("{{"))
      out.report(
        "warning",
        [...path, "provider", type, "query"],
        "may not tell the versions apart",
        'Select by pod=~"{{ pods }}".',
      );
    if (known.secret)
      out.report(
        "warning",
        [...path, "provider", type],
        `needs the Secret ${known.type} in ${this.#out.namespace}, with the keys ${known.secret}`,
      );
    if (this.metrics.some((other) => other.query === query && other.min === limits.min && other.max === limits.max))
      return true;
    const name = this.metrics.some((other) => other.name === metric.name)
      ? `${metric.name}-${this.metrics.length + 1}`
      : metric.name;
    const provider = `${this.#out.namespace}.${this.#out.name}.${name}`;
    const secretRef = known.secret && { name: known.type };
    this.#out.addBelayDocument("MetricProvider", provider, {
      type: known.type,
      address: fields.address,
      insecureSkipVerify: fields.insecure,
      secretRef,
    });
    this.metrics.push({ name, provider, query, ...limits, window: fields.interval });
    return true;
  }
}
