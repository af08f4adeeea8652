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

function trafficOf(out: Conversion, { trafficRouting, stableService: service }: ArgoCanary): object | undefined {
  const { plugins, managedRoutes: _managed, ...own } = trafficRouting ?? {};
  const named = [
    ...Object.keys(own).map((key) => [key]),
    ...Object.keys(fieldsOf(plugins)).map((key) => ["plugins", key]),
  ];
  const chosen = named.find((path) => Object.hasOwn(ROUTERS, path.at(-1) ?? ""));
  for (const path of named) if (path !== chosen) reportDropped(out, [...CANARY, "trafficRouting", ...path]);
  if (!chosen) return service ? { service } : undefined;
  const remedy = `Belay finds each route to ${service ?? "the Service"}: commit it with that as its one backend, and no subsets.`;
  out.report("warning", [...CANARY, "trafficRouting", ...chosen], "is carried over without its settings", remedy);
  return { router: ROUTERS[chosen.at(-1) ?? ""], service };
}

/** Steps that change the split with no wait between them make one stage. */
class StageBuilder {
  readonly stages: PendingStage[] = [];
  readonly #out: Conversion;
  readonly #matches = new Map<string, object>();
  #split: Omit<PendingStage, "waitMs"> = { weight: 0 };
  #moved = false;

  constructor(out: Conversion) {
    this.#out = out;
  }

  move(
    { setWeight, setCanaryScale, setHeaderRoute, setMirrorRoute }: ArgoCanary["steps"][number],
    path: ValuePath,
  ): void {
    const split = { ...this.#split };
    if (setWeight !== undefined && this.#moved && split.weight > 0) this.wait(0);
    if (setWeight !== undefined) split.weight = setWeight;
    if (setCanaryScale) split.replicas = setCanaryScale.replicas || undefined;
    if (setCanaryScale?.weight !== undefined)
      reportDropped(this.#out, [...path, "setCanaryScale", "weight"], "Give the stage replicas.");
    if (setHeaderRoute) {
      const tests = setHeaderRoute.match?.map(({ headerName, headerValue }) => [headerName, headerValue]);
      if (tests) this.#matches.set(setHeaderRoute.name, { headers: Object.fromEntries(tests) });
      else this.#matches.delete(setHeaderRoute.name);
      split.match = this.#matches.size > 0 ? [...this.#matches.values()] : undefined;
    }
    // Copying every request, where only some were meant, could repeat writes.
    if (setMirrorRoute?.match)
      reportDropped(
        this.#out,
        [...path, "setMirrorRoute"],
        "A stage's mirror copies requests of every kind. Add it if that is safe.",
      );
    if (JSON.stringify(split) !== JSON.stringify(this.#split)) this.#moved = true;
    this.#split = split;
  }

  /** With no length, it waits for a person. */
  wait(lengthMs: number | undefined): void {
    const last = this.stages.at(-1);
    const stage = last && !this.#moved && !last.approval ? last : { ...this.#split, waitMs: 0 };
    if (stage !== last) this.stages.push(stage);
    if (lengthMs === undefined) stage.approval = true;
    else stage.waitMs += lengthMs;
    this.#moved = false;
  }

  /** A last step to 100% is what promotion does anyway. */
  end(): void {
    if (this.#moved && this.#split.weight < 100) this.wait(0);
  }
}

export function canaryFields(out: Conversion, canary: ArgoCanary, analyses: AnalysisConverter): Fields {
  reportOtherFields(out, CANARY, [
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
  const staging = new StageBuilder(out);
  for (const [index, step] of canary.steps.entries()) {
    const path = [...CANARY, "steps", index];
    reportOtherFields(out, path, [
      "setWeight",
      "setCanaryScale",
      "setHeaderRoute",
      "setMirrorRoute",
      "pause",
      "analysis",
    ]);
    staging.move(step, path);
    const pause = step.pause?.duration === undefined ? undefined : durationOf(step.pause.duration);
    if (pause !== undefined && !DURATION_PATTERN.test(pause))
      out.report("error", [...path, "pause", "duration"], "is not a duration");
    else if (step.pause) staging.wait(pause === undefined ? undefined : toMs(pause));
    if (!step.analysis) continue;
    const isLit = canary.steps.slice(0, index).some(({ setWeight }) => setWeight);
    staging.wait(analyses.add(step.analysis, [...path, "analysis"], isLit ? "confirm-promotion" : "pre-rollout"));
    out.report("notice", [...path, "analysis"], "now has its metrics checked in every stage");
  }
  staging.end();
  const stages = staging.stages.map(({ waitMs, ...stage }) => ({
    ...stage,
    duration: waitMs > 0 ? formatDuration(waitMs) : undefined,
  }));
  const course = stages.length > 0 ? { stages } : { skipAnalysis: "always" };
  return {
    strategy: "canary",
    traffic: trafficOf(out, canary),
    ...course,
    drain: seconds(canary.scaleDownDelaySeconds),
  };
}

export function blueGreenFields(out: Conversion, strategy: BlueGreen, analyses: AnalysisConverter): Fields {
  const {
    activeService,
    previewReplicaCount,
    autoPromotionEnabled,
    autoPromotionSeconds = 0,
    scaleDownDelaySeconds,
    ...rest
  } = strategy;
  const { prePromotionAnalysis: before, postPromotionAnalysis: after, previewService: _preview, ...others } = rest;
  for (const field of Object.keys(others)) reportDropped(out, [...BLUE_GREEN, field]);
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
