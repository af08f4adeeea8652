import type { ValuePath } from "../../../base/value.ts";
import { unlessEmpty } from "../../../traffic/objects.ts";
import type { FieldSources } from "../../conversion.ts";
import { type ParsedCanary, primaryName } from "../canary.ts";
import type { MeshProvider } from "../mesh-providers/port.ts";
import { metadataOf } from "../objects/services.ts";
import { checksFor, metricsServerName } from "./metrics.ts";
import { type SharedDocuments, sharedName } from "./shared-documents.ts";
import { intervalsOf, routingFieldsOf, type StrategyFields, strategyFieldsOf } from "./stages.ts";

const PROGRESS_DEADLINE_SECONDS = 600;

function trafficOf(canary: ParsedCanary, mesh: MeshProvider, course: StrategyFields): object | undefined {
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
    ...(mesh.traffic.router !== "replicas" && routingFieldsOf(canary, course)),
  };
}

function alertsOf({ out, namespace, analysis, analysisPath }: ParsedCanary, { channels }: SharedDocuments): object[] {
  return analysis.alerts.flatMap(({ providerRef, severity }, index) => {
    const channel = sharedName({ namespace, ...providerRef });
    if (channels.has(channel)) return [{ channel, severity: severity || undefined }];
    const message = `names the AlertProvider ${channel.replace(".", "/")}, which is not in the repository`;
    out.report(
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

function reportDifferences({ out, spec, analysis, analysisPath, target }: ParsedCanary, mesh: MeshProvider): void {
  if ((analysis.primaryReadyThreshold ?? 100) !== (analysis.canaryReadyThreshold ?? 100)) {
    const remedy = "canaryReadyThreshold applies, and an unready stable never holds up a release.";
    if (analysis.primaryReadyThreshold !== undefined)
      out.report("warning", [...analysisPath, "primaryReadyThreshold"], "has no equivalent", remedy);
  }
  if (spec.revertOnDeletion)
    out.report(
      "notice",
      ["spec", "revertOnDeletion"],
      "has no effect: the target always serves, and its Services leave git with the Canary",
    );
  const builtIn = analysis.metrics.findIndex(({ query, templateRef }) => !query && !templateRef);
  if (builtIn < 0 || (mesh.traffic.router !== "apisix" && (mesh.usesApplicationMetrics || target.kind !== "DaemonSet")))
    return;
  const message =
    "reads the application's http_request_duration_seconds, since the router's series cover both versions";
  out.report("warning", [...analysisPath, "metrics", builtIn], message, "If it exports none, use a MetricTemplate.");
}

function listSources(field: string, paths: ValuePath[], below: string[] = []): FieldSources {
  return Object.fromEntries(
    paths.flatMap((path, index) => [
      [`${field}[${index}]`, path],
      ...below.map((inner) => [`${field}[${index}].${inner}`, [...path, inner]]),
    ]),
  );
}

/** The policy keeps the Canary's name, which hooks are sent and the load tester keys its gates on. */
export function addPolicy(canary: ParsedCanary, mesh: MeshProvider, shared: SharedDocuments): void {
  const { out, spec, analysis, analysisPath, target } = canary;
  const course = strategyFieldsOf(canary, mesh);
  const checks = checksFor(canary, mesh, shared);
  const failureLimit = analysis.threshold || 1;
  const readsOwn =
    (mesh.usesApplicationMetrics || target.kind === "DaemonSet") && checks.some(({ metric }) => !metric.query);
  reportDifferences(canary, mesh);
  const policy = {
    targets: [{ kind: target.kind, namespace: out.namespace, name: target.name }],
    strategy: course.strategy,
    traffic: trafficOf(canary, mesh, course),
    stages: course.stages,
    keepOld: course.keepOld,
    analysis: {
      interval: intervalsOf(analysis),
      failureLimit,
      // Flagger counts each check with no data as a failure, which ends a release after this long.
      noData: { timeout: intervalsOf(analysis, failureLimit) },
      metrics: unlessEmpty(checks.map(({ metric }) => metric)),
      application: readsOwn ? { requests: "http_request_duration_seconds_count" } : undefined,
    },
    progressDeadline: `${spec.progressDeadlineSeconds || PROGRESS_DEADLINE_SECONDS}s`,
    readyThreshold: analysis.canaryReadyThreshold === 0 ? 1 : analysis.canaryReadyThreshold,
    skipAnalysis: spec.skipAnalysis ? "always" : undefined,
    suspend: spec.suspend,
    hooks: unlessEmpty(hooksOf(canary)),
    alerts: unlessEmpty(alertsOf(canary, shared)),
  };
  const inAnalysis = (...path: ValuePath): ValuePath => [...analysisPath, ...path];
  out.addBelayDocument("RolloutPolicy", out.name, policy, {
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
  out.addBelayDocument("MetricProvider", metricsServerName(canary), server, { spec: ["spec", "metricsServer"] });
}
