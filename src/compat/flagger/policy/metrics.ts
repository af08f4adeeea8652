import type { Finding } from "../../../base/problem.ts";
import type { ValuePath } from "../../../base/value.ts";
import type { Conversion } from "../../conversion.ts";
import { KNATIVE_API_VERSION, type ParsedCanary } from "../canary.ts";
import type { TemplateValue } from "../go-template/functions.ts";
import { renderTemplate } from "../go-template/render.ts";
import { GoTemplateError } from "../go-template/tokens.ts";
import type { MeshProvider } from "../mesh-providers/port.ts";
import { NEUTRAL_TAG, TARGET_TAG } from "../query/mentions.ts";
import { type RewrittenQuery, rewriteQuery } from "../query/rewrite.ts";
import type { CanaryMetric } from "../schema.ts";
import { lineOffsetOf, type SharedDocuments, sharedName } from "./shared-documents.ts";

const SUCCESS_RATE = "request-success-rate";
const BUILT_INS = [SUCCESS_RATE, "request-duration"];
const SELECT_CANARY =
  "Select the new version by a workload or pod label with {{ target }}, or by {{ service }}-canary.";

const BY_TRACK = [
  "now tells the versions apart by the pod label belay/track",
  "Make sure that Prometheus keeps it, as belay_track, or select by pod.",
] as const;

/** A query, and where it is written. */
interface QuerySource {
  out: Conversion;
  path: ValuePath;
  text: string;
  promql: boolean;
}

export interface ConvertedMetric {
  /** The Canary's metric that it comes from. */
  path: ValuePath;
  metric: { name: string; query?: string; provider?: string; min?: number; max?: number; window: string };
}

function constantsOf(
  { out, namespace, target, apex, spec }: ParsedCanary,
  metric: CanaryMetric,
): Map<string, TemplateValue> {
  const route =
    target.apiVersion === KNATIVE_API_VERSION ? "{{ workload }}" : NEUTRAL_TAG + (spec.routeRef?.name ?? target.name);
  return new Map<string, TemplateValue>([
    ["name", out.name],
    ["namespace", NEUTRAL_TAG + namespace],
    ["target", (target.apiVersion === KNATIVE_API_VERSION ? NEUTRAL_TAG : TARGET_TAG) + target.name],
    ["service", apex],
    ["ingress", NEUTRAL_TAG + (spec.ingressRef?.name ?? target.name)],
    ["route", route],
    ["interval", metric.interval],
    ["variables", new Map(Object.entries(metric.templateVariables ?? {}))],
  ]);
}

function caveatOf({ query, measures, guesses }: RewrittenQuery, both: boolean): [string, string] | undefined {
  if (both) return ["counts the requests of both versions, as it did under Flagger", SELECT_CANARY];
  if (guesses.length > 0) {
    const remedy = "If it holds something else, such as a name that the application reports, the query finds no data.";
    return [`is taken to have the name of a workload in ${guesses.join(" and ")}, which becomes the canary's`, remedy];
  }
  if (measures === "canary" || query.includes("{{ workload }}")) return undefined;
  if (measures === "stable") return ["measures stable alone", SELECT_CANARY];
  return ["names no workload or pod, so it runs as written, and may not tell the versions apart", SELECT_CANARY];
}

/** The query under Belay's names. Undefined, with the reason reported, where it cannot be trusted. */
function queryOf(
  canary: ParsedCanary,
  mesh: MeshProvider,
  metric: CanaryMetric,
  { out, path, text, promql }: QuerySource,
): string | undefined {
  const { target, apex, label } = canary;
  const user = out === canary.out ? "" : `(for the Canary ${canary.namespace}/${canary.out.name}) `;
  const say = (severity: Finding["severity"], message: string, remedy?: string, down?: number): void =>
    out.report(severity, path, user + message, remedy, down);
  let rendered: string | undefined;
  try {
    rendered = renderTemplate(text, constantsOf(canary, metric));
    const labelValue = label?.[1] ?? target.name;
    const cloned = target.kind === "Deployment";
    const renamed = rewriteQuery(rendered, { target: target.name, service: apex, labelValue, promql, cloned });
    const routed = mesh.rewriteQuery?.(renamed.query, canary) ?? { text: renamed.query };
    const caveat = caveatOf(renamed, routed.both === true);
    if (caveat) say("warning", ...caveat);
    if (routed.text.includes("belay_track") && !text.includes("belay_track")) say("warning", ...BY_TRACK);
    return routed.text;
  } catch (error) {
    if (!(error instanceof GoTemplateError)) throw error;
    // Actions may have added or removed lines, and then only the field is known.
    const aligned = rendered === undefined || rendered.split("\n").length === text.split("\n").length;
    const down = aligned ? lineOffsetOf(rendered ?? text, error.offset) : 0;
    say("error", error.message, rendered === undefined ? undefined : SELECT_CANARY, down);
    return undefined;
  }
}

/** With no range, `threshold` is a least success rate, and otherwise a most. */
function limitsOf(
  { name, thresholdRange, threshold = 0 }: CanaryMetric,
  builtIn: boolean,
): { min?: number; max?: number } {
  return thresholdRange ?? (builtIn && name === SUCCESS_RATE ? { min: threshold } : { max: threshold });
}

function checksOf(
  canary: ParsedCanary,
  mesh: MeshProvider,
  { templates }: SharedDocuments,
  metric: CanaryMetric,
  path: ValuePath,
): ConvertedMetric["metric"][] {
  const { out, namespace, spec } = canary;
  const { name, templateRef, interval: window } = metric;
  const server = spec.metricsServer && metricsServerName(canary);
  const checks: ConvertedMetric["metric"][] = [];
  const addQuery = (provider: string | undefined, written: QuerySource): void => {
    const query = queryOf(canary, mesh, metric, written);
    if (query !== undefined) checks.push({ name, provider, query, ...limitsOf(metric, false), window });
  };
  const isQueried = templateRef !== undefined || metric.query !== undefined;
  if (BUILT_INS.includes(name) || !isQueried)
    checks.push({ name, provider: server, ...limitsOf(metric, true), window });
  if (metric.query) addQuery(server, { out, path: [...path, "query"], text: metric.query, promql: true });
  if (!templateRef) return checks;
  const provider = sharedName({ namespace, ...templateRef });
  const template = templates.get(provider);
  if (!template) {
    const remedy = "Commit it under --path: Belay does not read templates from the cluster.";
    out.report(
      "error",
      [...path, "templateRef"],
      `names the MetricTemplate ${provider.replace(".", "/")}, which is not in the repository`,
      remedy,
    );
  } else if (template.spec) {
    template.used = true;
    const { query: text, provider: backend } = template.spec;
    addQuery(provider, { out: template.out, path: ["spec", "query"], text, promql: backend.type === "prometheus" });
  }
  return checks;
}

export function metricsServerName({ out }: ParsedCanary): string {
  return `${sharedName(out)}.metrics-server`;
}

/** One metric may make several checks: a built-in name with a template runs both. Each gets a name of its own. */
export function checksFor(canary: ParsedCanary, mesh: MeshProvider, shared: SharedDocuments): ConvertedMetric[] {
  const seen = new Map<string, number>();
  return canary.analysis.metrics.flatMap((written, index) => {
    const path = [...canary.analysisPath, "metrics", index];
    return checksOf(canary, mesh, shared, written, path).map((metric) => {
      const count = (seen.get(metric.name) ?? 0) + 1;
      seen.set(metric.name, count);
      return { path, metric: count > 1 && metric.query ? { ...metric, name: `${metric.name}-${count}` } : metric };
    });
  });
}
