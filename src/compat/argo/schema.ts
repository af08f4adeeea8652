// The fields of Argo Rollouts' documents that Belay can convert. The schemas are loose, so that any other field can be
// reported as dropped.
import { z } from "zod";
import { type ValuePath, valueAt } from "../../base/value.ts";
import { name } from "../../policy/schema/common.ts";
import type { Conversion } from "../conversion.ts";

const loose = z.record(z.string(), z.unknown());
const text = z.union([z.string(), z.number()]).transform(String);
const argument = z.looseObject({ name, value: text.optional(), valueFrom: loose.optional() });

const analysis = z.looseObject({
  templates: z.array(z.looseObject({ templateName: name, clusterScope: z.boolean().optional() })).default([]),
  args: z.array(argument).default([]),
});

const step = z.looseObject({
  setWeight: z.number().optional(),
  pause: z.looseObject({ duration: text.optional() }).optional(),
  setCanaryScale: z.looseObject({ replicas: z.int().optional(), weight: z.number().optional() }).optional(),
  setHeaderRoute: z
    .looseObject({ name, match: z.array(z.looseObject({ headerName: name, headerValue: loose })).optional() })
    .optional(),
  setMirrorRoute: z
    .looseObject({ name, percentage: z.number().optional(), match: z.array(loose).optional() })
    .optional(),
  analysis: analysis.optional(),
});

const canary = z.looseObject({
  steps: z.array(step).default([]),
  analysis: analysis.optional(),
  stableService: name.optional(),
  canaryService: name.optional(),
  trafficRouting: loose.optional(),
  scaleDownDelaySeconds: z.int().optional(),
});

const blueGreen = z.looseObject({
  activeService: name,
  previewService: name.optional(),
  previewReplicaCount: z.int().optional(),
  autoPromotionEnabled: z.boolean().default(true),
  autoPromotionSeconds: z.int().optional(),
  scaleDownDelaySeconds: z.int().optional(),
  prePromotionAnalysis: analysis.optional(),
  postPromotionAnalysis: analysis.optional(),
});

const metric = z.looseObject({
  name,
  interval: text.optional(),
  count: text.optional(),
  failureLimit: text.optional(),
  successCondition: z.string().optional(),
  failureCondition: z.string().optional(),
  provider: z.record(z.string(), loose),
});

export const rolloutDocument = z.looseObject({
  metadata: z.looseObject({
    name,
    labels: z.record(z.string(), z.string()).optional(),
    annotations: z.record(z.string(), z.string()).optional(),
  }),
  spec: z.looseObject({
    workloadRef: z.looseObject({ name }).optional(),
    progressDeadlineSeconds: z.int().optional(),
    paused: z.boolean().optional(),
    strategy: z.looseObject({ canary: canary.optional(), blueGreen: blueGreen.optional() }).prefault({}),
  }),
});

export const templateDocument = z.looseObject({
  spec: z.looseObject({ args: z.array(argument).default([]), metrics: z.array(metric).default([]) }),
});

export type Rollout = z.output<typeof rolloutDocument>;
export type ArgoCanary = z.output<typeof canary>;
export type BlueGreen = z.output<typeof blueGreen>;
export type ArgoAnalysis = z.output<typeof analysis>;
export type ArgoMetric = z.output<typeof metric>;
export type AnalysisTemplate = z.output<typeof templateDocument>["spec"];

export function reportDropped(conversion: Conversion, path: ValuePath, remedy?: string): void {
  conversion.report("warning", path, "is not carried over", remedy);
}

/** Reports every field of the mapping at `path` as dropped, except those in `read`. */
export function reportOtherFields(conversion: Conversion, path: ValuePath, read: string[]): void {
  for (const field of Object.keys(valueAt(conversion.from.value, path) ?? {}))
    if (!read.includes(field)) reportDropped(conversion, [...path, field]);
}

/** Argo reads a duration with no unit as seconds. */
export const durationOf = (written: string): string => (/^\d+$/.test(written) ? `${written}s` : written);
