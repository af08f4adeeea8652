// Builds the RolloutPolicy that is equivalent to a Canary.
import { formatDuration, toMs } from "../../../base/duration.ts";
import type { ValuePath } from "../../../base/value.ts";
import { unlessEmpty } from "../../../traffic/objects.ts";
import type { FieldSources } from "../../conversion.ts";
import { type ParsedCanary, primaryName } from "../canary.ts";
import type { MeshProvider } from "../mesh-providers/port.ts";
import { metadataOf } from "../objects/services.ts";
import { checksFor, firstValueDelayMs, metricsServerName } from "./metrics.ts";
import { type SharedDocuments, sharedName } from "./shared-documents.ts";
import { intervalsOf, routingFieldsOf, type StrategyFields, strategyFieldsOf } from "./stages.ts";

const PROGRESS_DEADLINE_SECONDS = 600;

function trafficOf(canary: ParsedCanary, mesh: MeshProvider, strategyFields: StrategyFields): object | undefined {
  const { spec, apex, target } = canary;
  if (target.kind === "DaemonSet") return undefined;
  const route = mesh.route && spec[mesh.route];
  return {
    ...mesh.traffic,
    ...(spec.service &&
      target.kind === "Deployment" && {
        service: apex,
        aliases: [primaryName(apex)],
        canaryService: metadataOf(canary, "canary", `${apex}-canary`),
      }),
    route: route && { name: route.name },
    ...(mesh.traffic.router !== "replicas" && routingFieldsOf(canary, strategyFields)),
  };
}

function alertsOf(
  { conversion, namespace, analysis, analysisPath }: ParsedCanary,
  { channels }: SharedDocuments,
): object[] {
  return analysis.alerts.flatMap(({ providerRef, severity }, index) => {
    const channel = sharedName({ namespace, ...providerRef });
    if (channels.has(channel)) return [{ channel, severity: severity || undefined }];
    const message = `names the AlertProvider ${channel.replace(".", "/")}, which is not in the repository`;
    conversion.report(
      "warning",
      [...analysisPath, "alerts", index, "providerRef"],
      message,
      "Commit it, or no alert is sent.",
    );
    return [];
  });
}

function hooksOf({ analysis }: ParsedCanary): object[] {
  return analysis.webhooks.map(({ disableTLS, ...hook }) => ({ ...hook, insecureSkipVerify: disableTLS }));
}

function reportDifferences(
  { conversion, spec, analysis, analysisPath, target }: ParsedCanary,
  mesh: MeshProvider,
): void {
  if ((analysis.primaryReadyThreshold ?? 100) !== (analysis.canaryReadyThreshold ?? 100)) {
    const remedy = "canaryReadyThreshold applies, and an unready stable never holds up a release.";
    if (analysis.primaryReadyThreshold !== undefined)
      conversion.report("warning", [...analysisPath, "primaryReadyThreshold"], "has no equivalent", remedy);
  }
  if (spec.revertOnDeletion)
    conversion.report(
      "notice",
      ["spec", "revertOnDeletion"],
      "has no effect: the target always serves, and the generated Services are pruned when the Canary leaves git",
    );
  const builtIn = analysis.metrics.findIndex(({ query, templateRef }) => !query && !templateRef);
  if (builtIn < 0 || (mesh.traffic.router !== "apisix" && (mesh.usesApplicationMetrics || target.kind !== "DaemonSet")))
    return;
  const message =
    "reads the application's http_request_duration_seconds, since the router's series cover both versions";
  conversion.report(
    "warning",
    [...analysisPath, "metrics", builtIn],
    message,
    "If the application does not export that metric, use a MetricTemplate.",
  );
}

function listSources(field: string, paths: ValuePath[], below: string[] = []): FieldSources {
  return Object.fromEntries(
    paths.flatMap((path, index) => [
      [`${field}[${index}]`, path],
      ...below.map((inner) => [`${field}[${index}].${inner}`, [...path, inner]]),
    ]),
  );
}

/**
 * The policy keeps the Canary's name, because hooks receive that name and Flagger's load tester keys its gates on it.
 */
export function addPolicy(canary: ParsedCanary, mesh: MeshProvider, shared: SharedDocuments): void {
  const { conversion, spec, analysis, analysisPath, target } = canary;
  const strategyFields = strategyFieldsOf(canary, mesh);
  const checks = checksFor(canary, mesh, shared);
  const failureLimit = analysis.threshold || 1;
  const readsApplicationMetrics =
    (mesh.usesApplicationMetrics || target.kind === "DaemonSet") && checks.some(({ metric }) => !metric.query);
  reportDifferences(canary, mesh);
  const policy = {
    targets: [{ kind: target.kind, namespace: conversion.namespace, name: target.name }],
    strategy: strategyFields.strategy,
    traffic: trafficOf(canary, mesh, strategyFields),
    stages: strategyFields.stages,
    keepOld: strategyFields.keepOld,
    analysis: {
      interval: intervalsOf(analysis),
      failureLimit,
      // Flagger counts a check with no data as a failure, so it would end the release after this long.
      noData: {
        timeout: formatDuration(toMs(intervalsOf(analysis, failureLimit)) + firstValueDelayMs(checks, shared)),
      },
      metrics: unlessEmpty(checks.map(({ metric }) => metric)),
      application: readsApplicationMetrics ? { requests: "http_request_duration_seconds_count" } : undefined,
    },
    progressDeadline: `${spec.progressDeadlineSeconds || PROGRESS_DEADLINE_SECONDS}s`,
    readyThreshold: analysis.canaryReadyThreshold === 0 ? 1 : analysis.canaryReadyThreshold,
    skipAnalysis: spec.skipAnalysis ? "always" : undefined,
    suspend: spec.suspend,
    hooks: unlessEmpty(hooksOf(canary)),
    alerts: unlessEmpty(alertsOf(canary, shared)),
  };
  const inAnalysis = (...path: ValuePath): ValuePath => [...analysisPath, ...path];
  conversion.addBelayDocument("RolloutPolicy", conversion.name, policy, {
    spec: analysisPath,
    "spec.targets": ["spec", "targetRef"],
    "spec.traffic": ["spec", "provider"],
    "spec.traffic.affinity": inAnalysis("sessionAffinity"),
    "spec.traffic.handback": inAnalysis("stepWeightPromotion"),
    "spec.stages[0].match": inAnalysis("match"),
    "spec.stages[0].mirror": inAnalysis("mirror"),
    ...listSources(
      "spec.analysis.metrics",
      checks.map(({ path }) => path),
    ),
    ...listSources(
      "spec.hooks",
      analysis.webhooks.map((_, index) => inAnalysis("webhooks", index)),
      ["url", "timeout", "retries"],
    ),
  });
  if (!spec.metricsServer) return;
  const server = { type: "prometheus", address: spec.metricsServer };
  conversion.addBelayDocument("MetricProvider", metricsServerName(canary), server, { spec: ["spec", "metricsServer"] });
}
