// The fields that files uploaded to the deploy endpoint may set. These are allow-lists, so a field that Kubernetes adds
// later is rejected. A space-separated string lists fields that may have any value.
import { z } from "zod";

const any = z.unknown().optional();
const uncheckedFields = (names: string): Record<string, typeof any> =>
  Object.fromEntries(names.split(" ").map((name) => [name, any]));
const optionalObject = (names: string, checked: z.ZodRawShape = {}): z.ZodType =>
  z.strictObject({ ...uncheckedFields(names), ...checked }).nullish();
const optionalList = (item: z.ZodType): z.ZodType => z.array(item).nullish();
const mustBeFalse = (why: string): z.ZodType => z.literal(false, why).nullish();

const HOST = "would give access to the host";
const PRIVILEGE = "would give privileges";

/**
 * Annotations that are safe to set. Any other annotation with a domain addresses some controller, which may grant
 * secrets, roles or addresses because of it.
 */
export const PLAIN_ANNOTATION =
  /^([^/]+|(prometheus\.io|app\.kubernetes\.io)\/.+|kubernetes\.io\/(change-cause|description)|kubectl\.kubernetes\.io\/default-container)$/;

function mapWithKeys(allowed: (key: string) => boolean, why: string): z.ZodType {
  return z
    .record(z.string(), z.string())
    .superRefine((map, context) => {
      for (const key of Object.keys(map))
        if (!allowed(key)) context.addIssue({ code: "custom", path: [key], message: why });
    })
    .nullish();
}

const labels = mapWithKeys(
  (key) => !key.startsWith("belay/") && key !== "pod-template-hash",
  "may not be set through the deploy endpoint",
);
const annotations = mapWithKeys((key) => PLAIN_ANNOTATION.test(key), "may not be set through the deploy endpoint");
const metadata = optionalObject("name namespace creationTimestamp", { labels, annotations });

const profile = optionalObject("", { type: z.literal("RuntimeDefault", PRIVILEGE) });
const identity = {
  runAsUser: z.int().min(1, PRIVILEGE).nullish(),
  runAsNonRoot: z.literal(true, PRIVILEGE).nullish(),
  seccompProfile: profile,
  appArmorProfile: profile,
};

/** `host` is not allowed, because the kubelet would send the request to that host from the node's network. */
const action = { httpGet: optionalObject("path port scheme httpHeaders"), tcpSocket: optionalObject("port") };
const probe = optionalObject(
  "exec grpc initialDelaySeconds timeoutSeconds periodSeconds successThreshold failureThreshold terminationGracePeriodSeconds",
  action,
);
const handler = optionalObject("exec sleep", action);

const container = optionalObject(
  "name image imagePullPolicy command args workingDir resizePolicy restartPolicy terminationMessagePath terminationMessagePolicy stdin stdinOnce tty",
  {
    env: optionalList(
      optionalObject("name value", {
        valueFrom: optionalObject("fieldRef resourceFieldRef configMapKeyRef secretKeyRef"),
      }),
    ),
    envFrom: optionalList(optionalObject("prefix configMapRef secretRef")),
    ports: optionalList(optionalObject("name containerPort protocol", { hostPort: z.literal(0, HOST).nullish() })),
    resources: optionalObject("requests limits"),
    volumeMounts: optionalList(optionalObject("name mountPath subPath subPathExpr readOnly")),
    livenessProbe: probe,
    readinessProbe: probe,
    startupProbe: probe,
    lifecycle: optionalObject("stopSignal", { postStart: handler, preStop: handler }),
    securityContext: optionalObject("runAsGroup readOnlyRootFilesystem", {
      ...identity,
      privileged: mustBeFalse(PRIVILEGE),
      allowPrivilegeEscalation: mustBeFalse(PRIVILEGE),
      capabilities: optionalObject("drop", { add: optionalList(z.literal("NET_BIND_SERVICE", PRIVILEGE)) }),
    }),
  },
);

const volume = optionalObject("name emptyDir configMap secret downwardAPI", {
  projected: optionalObject("defaultMode", { sources: optionalList(optionalObject("configMap secret downwardAPI")) }),
});

const pod = optionalObject(
  "restartPolicy terminationGracePeriodSeconds nodeSelector affinity topologySpreadConstraints imagePullSecrets enableServiceLinks shareProcessNamespace dnsPolicy os",
  {
    containers: z.array(container).min(1),
    initContainers: optionalList(container),
    volumes: optionalList(volume),
    hostNetwork: mustBeFalse(HOST),
    hostPID: mustBeFalse(HOST),
    hostIPC: mustBeFalse(HOST),
    automountServiceAccountToken: mustBeFalse("would give a service account's token"),
    securityContext: optionalObject("runAsGroup fsGroup fsGroupChangePolicy supplementalGroups", identity),
  },
);

const requiredObject = (names: string, checked: z.ZodRawShape): z.ZodType =>
  z.strictObject({ ...uncheckedFields(names), ...checked });

export const ALLOWED_FIELDS = {
  deployment: requiredObject("apiVersion kind status", {
    metadata,
    spec: requiredObject("replicas strategy minReadySeconds revisionHistoryLimit progressDeadlineSeconds", {
      selector: requiredObject("", { matchLabels: z.record(z.string(), z.string()) }),
      template: requiredObject("", { metadata, spec: pod }),
    }),
  }),
  service: requiredObject("apiVersion kind status", {
    metadata,
    spec: requiredObject(
      "sessionAffinity sessionAffinityConfig ipFamilies ipFamilyPolicy internalTrafficPolicy trafficDistribution",
      {
        type: z.literal("ClusterIP", "would open a port outside the cluster").nullish(),
        clusterIP: z.literal("None", "would claim a specific IP address").nullish(),
        selector: z.record(z.string(), z.string()),
        ports: optionalList(optionalObject("name port targetPort protocol appProtocol")),
      },
    ),
  }),
  secret: requiredObject("apiVersion kind data stringData immutable", {
    metadata,
    type: z
      .enum(
        ["Opaque", "kubernetes.io/tls", "kubernetes.io/dockerconfigjson", "kubernetes.io/basic-auth"],
        "is not allowed",
      )
      .nullish(),
  }),
};
