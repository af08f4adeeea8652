// Lists the series that some pods export and that may describe their requests. It takes one instant query, or a
// few on a backend that allows no pattern for a metric's name.
import type { ApplicationMetricsSpec } from "../../policy/schema/analysis.ts";
import type { MetricProvider, Series } from "../provider.ts";
import {
  CONVENTIONS,
  doubtOf,
  FOREIGN_PREFIX,
  NAME_PATTERN,
  namePatternOf,
  OTHER_POD_LABELS,
  type PodLabels,
  STATUS_LABELS,
  USUAL_POD_LABELS,
} from "./conventions.ts";
import { withSetPodLabels } from "./names.ts";
import { ROUTE_LABELS } from "./probes.ts";

/** What one set of pods exports. */
export interface Inventory {
  podLabels: PodLabels[];
  /** By metric name, its series summed over the pods. A counter has its value, and other series only a count. */
  metrics: Map<string, Series[]>;
}

export interface InventoryRequest {
  application: ApplicationMetricsSpec;
  namespace: string;
  /** A regular expression for the pods' names. */
  pods: string;
  atMs: number;
}

/** Long enough to find the pods of a version that has just been replaced. */
const LOOKBACK_MS = 600_000;

const COUNTER_NAME = ".*_(total|count)";
/** Leaves out a summary's quantiles, and all but one of a histogram's buckets. */
const ONE_FOR_EACH_LABEL_SET = 'le=~"|[+]Inf",quantile=""';
/** For a backend that has to be asked for each name. Ten names keep a query under 16 KB, which some backends demand. */
const EXACT_NAMES = { max: 120, perQuery: 10 };

/** The pods' series that fit `matchers`, aggregated over the pods, with their name in the label `metric`. */
function aggregated(
  { application, namespace, pods }: InventoryRequest,
  styles: PodLabels[],
  operator: "sum" | "count",
  matchers: string,
  exactName?: string,
): string {
  const { statusLabel = "status" } = application;
  const labels = [...new Set(["metric", "style", "le", statusLabel, ...STATUS_LABELS, ...ROUTE_LABELS])];
  const tagged = styles.map(([space, pod], index) => {
    const selector = `{${matchers},${space}=${JSON.stringify(namespace)},${pod}=~${JSON.stringify(pods)}}`;
    return `label_replace(last_over_time(${selector}[${LOOKBACK_MS / 1000}s]), "style", "${index}", "", "")`;
  });
  // `or` ignores metric names, so the name is copied to a label.
  const name = exactName ? `"${exactName}", "", ""` : '"$1", "__name__", "(.+)"';
  return `${operator} by (${labels.join(",")}) (label_replace(${tagged.join(" or ")}, "metric", ${name}))`;
}

function setNamesOf({ requests, duration }: ApplicationMetricsSpec): string[] {
  return [requests, duration].flatMap((name) => (name ? [name, `${name}_bucket`, `${name}_count`] : []));
}

/** Counters are summed. The rest is counted, because the sum of native histograms is not a number. */
function queryByPattern(request: InventoryRequest, styles: PodLabels[]): string {
  const names = `__name__=~"${[NAME_PATTERN, ...setNamesOf(request.application)].join("|")}"`;
  const counters = aggregated(request, styles, "sum", `${names},__name__=~"${COUNTER_NAME}"`);
  const rest = aggregated(request, styles, "count", `${names},__name__!~"${COUNTER_NAME}",${ONE_FOR_EACH_LABEL_SET}`);
  return `${counters} or ${rest}`;
}

/** Among all of a backend's names, those that could be chosen: the policy's own, and then the likeliest first. */
function likelyNames(all: string[], application: ApplicationMetricsSpec): string[] {
  // A name with a colon is that of a recording rule, or of a cloud service's own metric.
  const plain = all.filter((name) => /^\w+$/.test(name));
  const fitting = CONVENTIONS.flatMap((convention) => {
    const pattern = namePatternOf(convention);
    return plain.flatMap((name) => {
      const prefix = pattern.exec(name.replace(/_bucket$/, "_count"))?.[1];
      if (prefix === undefined || FOREIGN_PREFIX.test(prefix)) return [];
      return [{ name, doubt: doubtOf(convention, prefix) }];
    });
  });
  const set = setNamesOf(application).filter((name) => all.includes(name));
  const likely = fitting.sort((a, b) => a.doubt - b.doubt).map(({ name }) => name);
  return [...new Set([...set, ...likely])].slice(0, EXACT_NAMES.max);
}

function queriesByName(request: InventoryRequest, styles: PodLabels[], all: string[]): string[] {
  const isCounter = new RegExp(`^${COUNTER_NAME}$`);
  const parts = likelyNames(all, request.application).map((name) =>
    isCounter.test(name)
      ? aggregated(request, styles, "sum", `__name__="${name}"`, name)
      : aggregated(request, styles, "count", `__name__="${name}",${ONE_FOR_EACH_LABEL_SET}`, name),
  );
  const queries: string[] = [];
  while (parts.length > 0) queries.push(parts.splice(0, EXACT_NAMES.perQuery).join(" or "));
  return queries;
}

export async function readInventory(
  provider: MetricProvider,
  request: InventoryRequest,
  signal: AbortSignal,
): Promise<Inventory> {
  const { application, atMs } = request;
  const styles = withSetPodLabels([...USUAL_POD_LABELS, ...OTHER_POD_LABELS], application);
  const names = await provider.metricNames?.(signal);
  const queries = names ? queriesByName(request, styles, names) : [queryByPattern(request, styles)];
  const range = { fromMs: atMs - LOOKBACK_MS, toMs: atMs };
  const all = (await Promise.all(queries.map((text) => provider.values({ text, ...range }, signal)))).flat();
  const styleOf = ({ labels }: Series): number => Number(labels.style);
  const first = all.reduce((lowest, series) => Math.min(lowest, styleOf(series)), Infinity);
  const metrics = new Map<string, Series[]>();
  for (const series of all) {
    // A pod that is scraped twice may have its series in two styles.
    if (styleOf(series) !== first) continue;
    const name = series.labels.metric ?? "";
    const rows = metrics.get(name) ?? [];
    rows.push(series);
    metrics.set(name, rows);
  }
  return { podLabels: styles.slice(first, first + 1), metrics };
}
