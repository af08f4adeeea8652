// Schemas of Flagger's three kinds as of Flagger 1.44, with its defaults. Fields that are copied unchanged into a
// router's object are not validated.
import { z } from "zod";
import { DURATION_PATTERN } from "../../base/duration.ts";
import { duration, name, percent, strings } from "../../policy/schema/common.ts";
import { hook } from "../../policy/schema/hooks.ts";

const count = z.int().min(0);
const port = z.int().min(1).max(65_535);
const texts = z.array(z.string());
const loose = z.record(z.string(), z.unknown());
const optional = z.string().optional();
const reference = z.strictObject({ apiVersion: optional, kind: optional, name, namespace: name.optional() });
const customMetadata = z.strictObject({ labels: strings.optional(), annotations: strings.optional() }).optional();

const stringMatch = z.strictObject({ exact: optional, prefix: optional, suffix: optional, regex: optional });
const stringMatches = z.record(z.string(), stringMatch).optional();
const requestMatch = z.looseObject({
  uri: stringMatch.optional(),
  method: stringMatch.optional(),
  headers: stringMatches,
  queryParams: stringMatches,
  sourceLabels: strings.optional(),
});

const headerChanges = z
  .strictObject({ add: strings.optional(), set: strings.optional(), remove: texts.optional() })
  .optional();

const service = z.strictObject({
  name: name.optional(),
  port,
  portName: z.string().default("http"),
  targetPort: z.union([count, name]).optional(),
  appProtocol: optional,
  trafficDistribution: optional,
  headless: z.boolean().optional(),
  portDiscovery: z.boolean().optional(),
  apex: customMetadata,
  primary: customMetadata,
  canary: customMetadata,
  unmanagedMetadata: z.strictObject({ labels: texts.optional(), annotations: texts.optional() }).optional(),
  hosts: texts.optional(),
  match: z.array(requestMatch).optional(),
  rewrite: z.strictObject({ uri: optional, authority: optional, type: optional }).optional(),
  timeout: duration.optional(),
  retries: z
    .strictObject({ attempts: count.optional(), perTryTimeout: duration.optional(), retryOn: optional })
    .optional(),
  headers: z.strictObject({ request: headerChanges, response: headerChanges }).optional(),
  corsPolicy: z
    .looseObject({
      allowOrigin: texts.optional(),
      allowOrigins: z.array(stringMatch).optional(),
      maxAge: duration.optional(),
    })
    .optional(),
  gateways: texts.optional(),
  trafficPolicy: loose.optional(),
  delegation: z.boolean().optional(),
  gatewayRefs: z.array(loose).optional(),
  backendTimeout: duration.optional(),
  mirror: z.array(loose).optional(),
  meshName: optional,
  backends: texts.optional(),
});

/** Flagger pastes a metric's interval into its query, so the unit may be spelled as Graphite needs it: `1min`. */
export const SPELLED_INTERVAL = /^(\d{1,9})(?:(s)ec(?:ond)?|(m)in(?:ute)?)s?$/;

const metric = z.strictObject({
  name,
  interval: z
    .string()
    .refine(
      (text) => DURATION_PATTERN.test(text) || SPELLED_INTERVAL.test(text),
      "must be a duration, such as 30s, 1m or 1min",
    )
    .optional(),
  threshold: z.number().optional(),
  thresholdRange: z.strictObject({ min: z.number().optional(), max: z.number().optional() }).optional(),
  query: optional,
  templateRef: reference.optional(),
  templateVariables: strings.optional(),
});

const webhook = z.strictObject({
  name,
  url: z.string().min(1),
  type: z.preprocess((type) => type || undefined, hook.shape.type.unwrap().exclude(["verify-pods"]).optional()),
  timeout: duration.optional(),
  retries: count.optional(),
  disableTLS: z.boolean().optional(),
  muteAlert: z.boolean().optional(),
  metadata: strings.optional(),
});

const sessionAffinity = z.strictObject({
  cookieName: name,
  primaryCookieName: name.optional(),
  maxAge: count.optional(),
  domain: optional,
  path: optional,
  sameSite: optional,
  secure: z.boolean().optional(),
  httpOnly: z.boolean().optional(),
  partitioned: z.boolean().optional(),
});

const analysis = z.strictObject({
  interval: duration.default("1m"),
  threshold: count.optional(),
  maxWeight: percent.optional(),
  stepWeight: z.int().min(0).max(100).optional(),
  stepWeights: z.array(percent).optional(),
  stepWeightPromotion: percent.optional(),
  iterations: count.max(100_000).optional(),
  match: z.array(requestMatch).default([]),
  mirror: z.boolean().optional(),
  mirrorWeight: percent.optional(),
  primaryReadyThreshold: percent.optional(),
  canaryReadyThreshold: percent.optional(),
  sessionAffinity: sessionAffinity.optional(),
  metrics: z.array(metric).default([]),
  webhooks: z.array(webhook).default([]),
  alerts: z
    .array(
      z.strictObject({
        name: optional,
        providerRef: reference,
        severity: z.enum(["", "info", "warn", "error"]).optional(),
      }),
    )
    .default([]),
});

const head = { apiVersion: z.string(), kind: z.string(), metadata: z.looseObject({ name }), status: loose.optional() };

const canarySpec = z.strictObject({
  provider: optional,
  metricsServer: optional,
  targetRef: reference,
  autoscalerRef: reference
    .extend({
      primaryScalerQueries: strings.optional(),
      primaryScalerReplicas: z
        .strictObject({ minReplicas: count.optional(), maxReplicas: count.optional() })
        .optional(),
    })
    .optional(),
  ingressRef: reference.optional(),
  routeRef: reference.optional(),
  upstreamRef: reference.optional(),
  service: service.optional(),
  analysis: analysis.optional(),
  canaryAnalysis: analysis.optional(),
  progressDeadlineSeconds: count.optional(),
  skipAnalysis: z.boolean().optional(),
  suspend: z.boolean().optional(),
  revertOnDeletion: z.boolean().optional(),
});

const secretRef = z.strictObject({ name }).optional();

const templateSpec = z.strictObject({
  query: z.string().min(1),
  provider: z.strictObject({
    type: name,
    address: optional,
    secretRef,
    headers: z.record(z.string(), z.union([z.string(), texts])).optional(),
    region: optional,
    insecureSkipVerify: z.boolean().optional(),
  }),
});

const alertProviderSpec = z.strictObject({
  type: z.enum(["slack", "discord", "rocket", "msteams", "gchat"]),
  address: optional,
  secretRef,
  channel: optional,
  username: optional,
  proxy: optional,
});

export const canaryDocument = z.strictObject({ ...head, spec: canarySpec });
export const templateDocument = z.strictObject({ ...head, spec: templateSpec });
export const alertProviderDocument = z.strictObject({ ...head, spec: alertProviderSpec });

export type CanarySpec = z.output<typeof canarySpec>;
export type CanaryService = z.output<typeof service>;
export type CanaryAnalysis = z.output<typeof analysis>;
export type CanaryMetric = z.output<typeof metric>;
export type CanaryMatch = z.output<typeof requestMatch>;
export type MetricTemplateSpec = z.output<typeof templateSpec>;
