// Chooses the series for the built-in checks among those that the pods export. Names that the policy sets always win.
import type { ApplicationMetricsSpec } from "../../policy/schema/analysis.ts";
import type { Series } from "../provider.ts";
import {
  CONVENTIONS,
  type Convention,
  doubtOf,
  FOREIGN_PREFIX,
  GRPC_ERRORS,
  GRPC_STATUS,
  HTTP_ERRORS,
  HTTP_STATUS,
  namePatternOf,
  STATUS_LABELS,
  UNIT_SUFFIXES,
  unitSuffixesOf,
} from "./conventions.ts";
import type { Inventory } from "./inventory.ts";
import { assumedNames, type SeriesNames } from "./names.ts";
import { probeOf } from "./probes.ts";

export interface Candidate {
  names: SeriesNames;
  /** How many requests the pods have served, without probes. For a native histogram, only whether there are any. */
  served: number;
}

export interface SearchContext {
  application: ApplicationMetricsSpec;
  probePaths: readonly string[];
}

type Duration = SeriesNames["duration"];

/** The series of one library, or those with one prefix. */
interface Family {
  counter?: string;
  duration?: Duration;
  /** See `doubtOf`. */
  doubt: number;
}

/** A later convention wins only if it has counted this many times more requests. */
const BUSIER_RATIO = 2;
const MAX_PROBE_VALUES = 20;

function durationOf({ metrics }: Inventory, name: string, unit: Duration["unit"]): Duration | undefined {
  if (metrics.get(`${name}_bucket`)?.some(({ labels }) => labels.le)) return { name, unit, kind: "buckets" };
  // A summary's quantiles are not in the inventory, so a series with the bare name is a native histogram.
  if (metrics.has(`${name}_count`)) return { name, unit, kind: "mean" };
  return metrics.has(name) ? { name, unit, kind: "native" } : undefined;
}

function familiesOf(inventory: Inventory, convention: Convention): Family[] {
  const { counter, durations } = convention;
  const suffixes = unitSuffixesOf(convention);
  const pattern = namePatternOf(convention);
  const prefixes = new Set([...inventory.metrics.keys()].flatMap((name) => pattern.exec(name)?.[1] ?? []));
  return [...prefixes]
    .filter((prefix) => !FOREIGN_PREFIX.test(prefix))
    .sort()
    .map((prefix) => ({
      counter: counter && prefix + counter,
      duration: durations
        .flatMap((stem) => suffixes.map(([suffix, unit]) => durationOf(inventory, prefix + stem + suffix, unit)))
        .find(Boolean),
      doubt: doubtOf(convention, prefix),
    }));
}

const counterOf = ({ name, kind }: Duration): string => (kind === "native" ? name : `${name}_count`);

/** Finds the label that holds the status. A status such as "error" is not accepted, since it would count as a success. */
function statusOf(
  name: string,
  rows: Series[],
  { statusLabel, errors }: ApplicationMetricsSpec,
): Pick<SeriesNames, "statusLabels" | "errors"> | undefined {
  for (const label of statusLabel ? [statusLabel] : STATUS_LABELS) {
    const values = rows.flatMap(({ labels }) => labels[label] ?? []);
    if (values.length === 0) continue;
    const isHttp = values.some((value) => HTTP_STATUS.test(value));
    const isGrpc = name.includes("rpc") && values.every((value) => GRPC_STATUS.test(value));
    if (errors || isHttp || isGrpc)
      return { statusLabels: [label], errors: errors ?? (isHttp ? HTTP_ERRORS : GRPC_ERRORS) };
  }
  return undefined;
}

/** Separates the probes among these series from users' requests. */
function splitProbes(rows: Series[], context: SearchContext): Pick<SeriesNames, "probes"> & { served: number } {
  const paths = context.probePaths;
  const all = rows.map((row) => ({
    ...row,
    probe: context.application.includeProbes ? undefined : probeOf(row.labels, paths),
  }));
  // If the probe's path is the only one that is requested, users request it too.
  const hasOtherPaths = all.some(({ probe, value }) => !probe && value > 0);
  const probes: SeriesNames["probes"] = {};
  let served = 0;
  for (const { probe, value } of all.sort((a, b) => b.value - a.value)) {
    if (!probe || (probe.declaredOnly && !hasOtherPaths)) served += value;
    else probes[probe.label] = [...new Set([...(probes[probe.label] ?? []), probe.value])].slice(0, MAX_PROBE_VALUES);
  }
  for (const values of Object.values(probes)) values.sort();
  return { probes, served };
}

function candidateOf(inventory: Inventory, family: Family, context: SearchContext): Candidate | undefined {
  const { application } = context;
  const assumed = assumedNames(application);
  const { duration: setName, unit: setUnit } = application;
  const unitOfName = Object.entries(UNIT_SUFFIXES).find(([suffix]) => setName?.endsWith(suffix))?.[1];
  const found = setName ? durationOf(inventory, setName, unitOfName ?? "s") : family.duration;
  const fallback = found ?? durationOf(inventory, assumed.duration.name, assumed.duration.unit) ?? assumed.duration;
  const duration = { ...fallback, unit: setUnit ?? fallback.unit };
  const counters = application.requests ? [application.requests] : [family.counter, found && counterOf(found)];
  const usable = counters.flatMap((requests) => {
    const rows = requests && inventory.metrics.get(requests);
    const status = rows && statusOf(requests, rows, application);
    return status ? [{ requests, status, ...splitProbes(rows, context) }] : [];
  });
  // A counter with no label for the path cannot leave probes out.
  const chosen = usable.find(({ probes }) => Object.keys(probes).length > 0) ?? usable[0];
  if (!chosen) return undefined;
  const { requests, status, served } = chosen;
  const probes = { ...splitProbes(inventory.metrics.get(counterOf(duration)) ?? [], context).probes, ...chosen.probes };
  const native = (duration.kind === "native" && requests === duration.name) || undefined;
  return { names: { requests, native, ...status, duration, podLabels: inventory.podLabels, probes }, served };
}

/** The usable sets of series in an inventory, the best first. */
export function candidatesIn(inventory: Inventory, context: SearchContext): Candidate[] {
  const { requests, duration } = context.application;
  let families = CONVENTIONS.flatMap((convention) => familiesOf(inventory, convention));
  if (requests) {
    const own = families.filter(
      (each) => each.counter === requests || (each.duration && counterOf(each.duration) === requests),
    );
    families = own.length > 0 ? own : [{ doubt: 0, duration: families.find((each) => each.duration)?.duration }];
  } else if (duration) families.push({ doubt: 1 });

  const found = families.flatMap((family) => {
    const candidate = candidateOf(inventory, family, context);
    // Series that have served only probes come after others, as the HTTP series of a gRPC server do.
    return candidate
      ? [{ ...candidate, rank: family.doubt + (family.doubt === 2 ? 2 : candidate.served > 0 ? 0 : 2) }]
      : [];
  });
  found.sort((a, b) => a.rank - b.rank);
  const best = found.filter(({ rank }) => rank === found[0]?.rank);
  const most = Math.max(...best.map(({ served }) => served));
  const first = best.find(({ names, served }) => names.native || served * BUSIER_RATIO >= most);
  return first ? [first, ...found.filter((each) => each !== first)] : [];
}
