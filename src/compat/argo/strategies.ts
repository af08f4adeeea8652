// Converts an Argo Rollout's canary or blue-green strategy into a policy's strategy, traffic and stages.
import { DURATION_PATTERN, formatDuration, toMs } from "../../base/duration.ts";
import { type Fields, fieldsOf, type ValuePath } from "../../base/value.ts";
import type { Conversion } from "../conversion.ts";
import type { AnalysisConverter } from "./analysis.ts";
import { type ArgoCanary, type BlueGreen, durationOf, reportDropped, reportOtherFields } from "./schema.ts";

const CANARY = ["spec", "strategy", "canary"];
const BLUE_GREEN = ["spec", "strategy", "blueGreen"];

const ROUTERS: Record<string, string> = {
  ...{
    istio: "istio",
    nginx: "nginx",
    alb: "alb",
    smi: "smi",
    traefik: "traefik",
    apisix: "apisix",
    appMesh: "appmesh",
  },
  "argoproj-labs/gatewayAPI": "gateway-api",
  "argoproj-labs/contour": "contour",
  "solo-io/glooedge": "gloo",
};

interface PendingStage {
  weight: number;
  replicas?: number;
  match?: object[];
  waitMs: number;
  approval?: true;
}

const seconds = (count: number | undefined): string | undefined => (count === undefined ? undefined : `${count}s`);

function trafficOf(conversion: Conversion, { trafficRouting, stableService: service }: ArgoCanary): object | undefined {
  const { plugins, managedRoutes: _managed, ...own } = trafficRouting ?? {};
  const named = [
    ...Object.keys(own).map((key) => [key]),
    ...Object.keys(fieldsOf(plugins)).map((key) => ["plugins", key]),
  ];
  const chosen = named.find((path) => Object.hasOwn(ROUTERS, path.at(-1) ?? ""));
  for (const path of named) if (path !== chosen) reportDropped(conversion, [...CANARY, "trafficRouting", ...path]);
  if (!chosen) return service ? { service } : undefined;
  const remedy = `Commit each route with ${service ?? "the Service"} as its only backend, and with no subsets. Belay finds the routes itself.`;
  conversion.report(
    "warning",
    [...CANARY, "trafficRouting", ...chosen],
    "is carried over without its settings",
    remedy,
  );
  return { router: ROUTERS[chosen.at(-1) ?? ""], service };
}

/** Builds stages from Argo's steps. Steps that change the traffic split with no pause between them form one stage. */
class StageBuilder {
  readonly stages: PendingStage[] = [];
  readonly #conversion: Conversion;
  readonly #matches = new Map<string, object>();
  #split: Omit<PendingStage, "waitMs"> = { weight: 0 };
  #splitChanged = false;

  constructor(conversion: Conversion) {
    this.#conversion = conversion;
  }

  addStep(
    { setWeight, setCanaryScale, setHeaderRoute, setMirrorRoute }: ArgoCanary["steps"][number],
    path: ValuePath,
  ): void {
    const split = { ...this.#split };
    if (setWeight !== undefined && this.#splitChanged && split.weight > 0) this.wait(0);
    if (setWeight !== undefined) split.weight = setWeight;
    if (setCanaryScale) split.replicas = setCanaryScale.replicas || undefined;
    if (setCanaryScale?.weight !== undefined)
      reportDropped(this.#conversion, [...path, "setCanaryScale", "weight"], "Give the stage replicas.");
    if (setHeaderRoute) {
      const tests = setHeaderRoute.match?.map(({ headerName, headerValue }) => [headerName, headerValue]);
      if (tests) this.#matches.set(setHeaderRoute.name, { headers: Object.fromEntries(tests) });
      else this.#matches.delete(setHeaderRoute.name);
      split.match = this.#matches.size > 0 ? [...this.#matches.values()] : undefined;
    }
    // Belay cannot mirror only matching requests, and mirroring all of them could repeat writes.
    if (setMirrorRoute?.match)
      reportDropped(
        this.#conversion,
        [...path, "setMirrorRoute"],
        "A stage's mirror copies requests of every kind. Add it if that is safe.",
      );
    if (JSON.stringify(split) !== JSON.stringify(this.#split)) this.#splitChanged = true;
    this.#split = split;
  }

  /** Adds a pause. A pause with no duration becomes an approval. */
  wait(lengthMs: number | undefined): void {
    const last = this.stages.at(-1);
    const stage = last && !this.#splitChanged && !last.approval ? last : { ...this.#split, waitMs: 0 };
    if (stage !== last) this.stages.push(stage);
    if (lengthMs === undefined) stage.approval = true;
    else stage.waitMs += lengthMs;
    this.#splitChanged = false;
  }

  /** Adds a stage for the last steps, unless they go to 100%, which promotion does anyway. */
  end(): void {
    if (this.#splitChanged && this.#split.weight < 100) this.wait(0);
  }
}

export function canaryFields(conversion: Conversion, canary: ArgoCanary, analyses: AnalysisConverter): Fields {
  reportOtherFields(conversion, CANARY, [
    "steps",
    "analysis",
    "stableService",
    "canaryService",
    "trafficRouting",
    "scaleDownDelaySeconds",
    "maxSurge",
    "maxUnavailable",
  ]);
  if (canary.analysis) analyses.add(canary.analysis, [...CANARY, "analysis"], "rollout");
  const builder = new StageBuilder(conversion);
  for (const [index, step] of canary.steps.entries()) {
    const path = [...CANARY, "steps", index];
    reportOtherFields(conversion, path, [
      "setWeight",
      "setCanaryScale",
      "setHeaderRoute",
      "setMirrorRoute",
      "pause",
      "analysis",
    ]);
    builder.addStep(step, path);
    const pause = step.pause?.duration === undefined ? undefined : durationOf(step.pause.duration);
    if (pause !== undefined && !DURATION_PATTERN.test(pause))
      conversion.report("error", [...path, "pause", "duration"], "is not a duration");
    else if (step.pause) builder.wait(pause === undefined ? undefined : toMs(pause));
    if (!step.analysis) continue;
    const canaryHasTraffic = canary.steps.slice(0, index).some(({ setWeight }) => setWeight);
    builder.wait(
      analyses.add(step.analysis, [...path, "analysis"], canaryHasTraffic ? "confirm-promotion" : "pre-rollout"),
    );
    conversion.report("notice", [...path, "analysis"], "now has its metrics checked in every stage");
  }
  builder.end();
  const stages = builder.stages.map(({ waitMs, ...stage }) => ({
    ...stage,
    duration: waitMs > 0 ? formatDuration(waitMs) : undefined,
  }));
  const stageFields = stages.length > 0 ? { stages } : { skipAnalysis: "always" };
  return {
    strategy: "canary",
    traffic: trafficOf(conversion, canary),
    ...stageFields,
    drain: seconds(canary.scaleDownDelaySeconds),
  };
}

export function blueGreenFields(conversion: Conversion, strategy: BlueGreen, analyses: AnalysisConverter): Fields {
  const {
    activeService,
    previewReplicaCount,
    autoPromotionEnabled,
    autoPromotionSeconds = 0,
    scaleDownDelaySeconds,
    ...rest
  } = strategy;
  const { prePromotionAnalysis: before, postPromotionAnalysis: after, previewService: _preview, ...others } = rest;
  for (const field of Object.keys(others)) reportDropped(conversion, [...BLUE_GREEN, field]);
  const beforeMs = before ? analyses.add(before, [...BLUE_GREEN, "prePromotionAnalysis"], "pre-rollout") : 0;
  const afterMs = after ? analyses.add(after, [...BLUE_GREEN, "postPromotionAnalysis"], "confirm-promotion") : 0;
  const duration = formatDuration(Math.max(beforeMs, autoPromotionSeconds * 1000));
  return {
    strategy: "blue-green",
    traffic: { service: activeService },
    stages: [{ weight: 0, replicas: previewReplicaCount, duration, approval: autoPromotionEnabled ? undefined : true }],
    keepOld: afterMs > (scaleDownDelaySeconds ?? 30) * 1000 ? formatDuration(afterMs) : seconds(scaleDownDelaySeconds),
  };
}
