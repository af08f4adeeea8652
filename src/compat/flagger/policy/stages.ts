// Converts a Canary's weights, iterations and matches into a policy's strategy and stages.
import { formatDuration, toMs } from "../../../base/duration.ts";
import type { ParsedCanary } from "../canary.ts";
import type { MeshProvider } from "../mesh-providers/port.ts";
import type { CanaryAnalysis, CanaryMatch } from "../schema.ts";

const MIN_INTERVAL_MS = 10_000;
/** Flagger's default number of iterations for the provider `kubernetes`. */
const DEFAULT_ITERATIONS = 10;

export interface StrategyFields {
  strategy: string;
  stages?: object[];
  keepOld?: string;
}

export function intervalsOf({ interval }: CanaryAnalysis, count = 1): string {
  return formatDuration(Math.max(MIN_INTERVAL_MS, toMs(interval)) * count);
}

/** The last step may exceed `maxWeight`, as it does under Flagger. */
function weightsOf({ stepWeight, stepWeights = [], maxWeight }: CanaryAnalysis): number[] {
  if (!stepWeight) return stepWeights;
  const lastWeight = stepWeights.at(-1) ?? (maxWeight || 100);
  return Array.from({ length: Math.ceil(lastWeight / stepWeight) }, (_, step) =>
    Math.min(100, (step + 1) * stepWeight),
  );
}

function matchOf(
  { conversion, analysisPath }: ParsedCanary,
  mesh: MeshProvider,
  match: CanaryMatch,
  index: number,
): object {
  const { uri, method, headers: all = {}, queryParams, sourceLabels, name: _name, ...others } = match;
  const unknown = [...Object.keys(others), ...(method && !method.exact ? ["method"] : [])];
  for (const field of unknown) {
    const remedy = "Match on headers, queryParams, uri, sourceLabels or an exact method.";
    conversion.report("error", [...analysisPath, "match", index, field], "cannot be matched on", remedy);
  }
  // For NGINX, the exact value of the header `cookie` is the name of a cookie, which must have the value "always".
  const cookie = mesh.traffic.router === "nginx" ? all.cookie?.exact : undefined;
  const headers = Object.entries(all).flatMap(([name, test]) => {
    if (cookie && name === "cookie") return [];
    return [[name, Object.keys(test).length > 0 ? test : { regex: ".*" }]];
  });
  return {
    headers: headers.length > 0 ? Object.fromEntries(headers) : undefined,
    cookies: cookie ? { [cookie]: "always" } : undefined,
    query: queryParams,
    path: uri,
    method: method?.exact,
    sourceLabels,
  };
}

function reportIgnored(
  { conversion, analysis, analysisPath }: ParsedCanary,
  fields: (keyof CanaryAnalysis)[],
  why: string,
): void {
  for (const field of fields) {
    const value = analysis[field];
    if (Array.isArray(value) ? value.length > 0 : value)
      conversion.report("warning", [...analysisPath, field], `has no effect ${why}`);
  }
}

const WEIGHT_FIELDS: (keyof CanaryAnalysis)[] = ["stepWeight", "stepWeights", "maxWeight", "sessionAffinity"];

/** A DaemonSet has no separate canary, so its weights become percentages of its pods. */
function daemonSetStrategy(canary: ParsedCanary): StrategyFields {
  const { analysis } = canary;
  const unrouted: (keyof CanaryAnalysis)[] = [
    "match",
    "mirror",
    "mirrorWeight",
    "sessionAffinity",
    "stepWeightPromotion",
  ];
  reportIgnored(canary, unrouted, "on a DaemonSet, whose pods are replaced in place");
  const weights = analysis.iterations ? [] : weightsOf(analysis).filter((weight) => weight > 0);
  const stages = weights.map((weight) => ({ weight, duration: intervalsOf(analysis) }));
  const onePod = { replicas: 1, duration: intervalsOf(analysis, analysis.iterations || DEFAULT_ITERATIONS) };
  return { strategy: "rolling", stages: stages.length > 0 ? stages : [onePod] };
}

function iterationsStrategy(canary: ParsedCanary, mesh: MeshProvider, iterations: number): StrategyFields {
  const { analysis } = canary;
  const duration = intervalsOf(analysis, iterations);
  const routed = mesh.traffic.router !== "replicas";
  reportIgnored(canary, WEIGHT_FIELDS, routed ? "together with iterations" : "with the provider kubernetes");
  if (!routed)
    reportIgnored(canary, ["match", "mirror", "mirrorWeight", "stepWeightPromotion"], "with the provider kubernetes");
  if (routed && analysis.match.length > 0) {
    reportIgnored(canary, ["mirror", "mirrorWeight"], "together with match");
    const match = analysis.match.map((one, index) => matchOf(canary, mesh, one, index));
    return { strategy: "ab-test", stages: [{ match, duration }] };
  }
  const mirror = routed && analysis.mirror ? analysis.mirrorWeight || true : undefined;
  return { strategy: "blue-green", stages: [{ weight: 0, mirror, duration }], keepOld: intervalsOf(analysis) };
}

function weightsStrategy(canary: ParsedCanary): StrategyFields {
  const { conversion, spec, analysis, analysisPath } = canary;
  const duration = intervalsOf(analysis);
  const stages = weightsOf(analysis).map((weight) => ({ weight, duration }));
  if (stages.length === 0 && spec.skipAnalysis) return { strategy: "canary" };
  if (stages.length === 0)
    conversion.report("error", analysisPath, "has no steps", "Give it one of stepWeight, stepWeights and iterations.");
  if (analysis.match.length > 0) {
    const remedy = "Use iterations to send all matching requests to the canary, or remove match.";
    conversion.report("error", [...analysisPath, "match"], "cannot limit a weight to the requests that match", remedy);
  }
  const shadow = analysis.mirror ? [{ mirror: analysis.mirrorWeight || true, duration }] : [];
  return { strategy: "canary", stages: stages.length > 0 ? [...shadow, ...stages] : undefined };
}

export function strategyFieldsOf(canary: ParsedCanary, mesh: MeshProvider): StrategyFields {
  const { analysis, target } = canary;
  if (!analysis.mirror) reportIgnored(canary, ["mirrorWeight"], "without mirror");
  if (target.kind === "DaemonSet") return daemonSetStrategy(canary);
  const iterations = analysis.iterations || (mesh.traffic.router === "replicas" ? DEFAULT_ITERATIONS : 0);
  return iterations > 0 ? iterationsStrategy(canary, mesh, iterations) : weightsStrategy(canary);
}

/** The fields of the policy's `traffic` that come from the Canary's `analysis`. */
export function routingFieldsOf({ analysis }: ParsedCanary, { strategy }: StrategyFields): object {
  const { sessionAffinity, stepWeightPromotion: step } = analysis;
  const handback = step ? { step, interval: intervalsOf(analysis) } : undefined;
  if (!sessionAffinity || strategy !== "canary") return { handback };
  const { cookieName, primaryCookieName, maxAge, ...attributes } = sessionAffinity;
  const affinity = { cookie: cookieName, stableCookie: primaryCookieName, maxAge: maxAge ? `${maxAge}s` : undefined };
  return { handback, affinity: { ...affinity, ...attributes } };
}
