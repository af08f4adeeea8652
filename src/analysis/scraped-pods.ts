// Tells a pod that gets no request from one that is not scraped. Neither has request series, but only the first has `up`,
// the series in which Prometheus records each scrape of a target.
import type { MetricCheck } from "./metric-check.ts";
import type { VersionPods } from "./port.ts";

/** Counts the pods that were being scraped both now and `offsetSeconds` ago, in a series with the label `side`. */
function scrapedPodsQuery(
  { subject, names }: MetricCheck,
  side: "canary" | "stable",
  { pods }: VersionPods,
  offsetSeconds: number,
): string {
  const counts = names[side].podLabels.map(([namespaceLabel, podLabel]) => {
    const up = `up{${namespaceLabel}=${JSON.stringify(subject.namespace)},${podLabel}=~${JSON.stringify(pods)}}`;
    const before = offsetSeconds > 0 ? ` and ${up} offset ${offsetSeconds}s == 1` : "";
    // A pod may have several targets, such as one for each port.
    return `count(count by (${podLabel}) (${up} == 1${before}))`;
  });
  return `label_replace(${counts.join(" or ")}, "side", "${side}", "", "")`;
}

/**
 * Whether fewer than `pods` of the canary's pods are known to have been scraped throughout the period. If stable has no
 * `up` either, as when pods push their metrics, there is no scrape to wait for.
 */
export async function lacksScrapes(
  check: MetricCheck,
  pods: number,
  period: { fromMs: number; toMs: number },
): Promise<boolean> {
  const { canary, stable = check.subject.former } = check.subject;
  const text = [
    scrapedPodsQuery(check, "canary", canary, Math.round((period.toMs - period.fromMs) / 1000)),
    ...(stable ? [scrapedPodsQuery(check, "stable", stable, 0)] : []),
  ].join(" or ");
  const series = await check.provider.values({ text, ...period }, check.signal).catch(() => undefined);
  if (!series) return true;
  const countOf = (side: string): number => series.find(({ labels }) => labels.side === side)?.value ?? 0;
  return countOf("stable") > 0 && countOf("canary") < pods;
}
