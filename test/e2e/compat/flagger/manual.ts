// The documents in Flagger's manual, each with the other objects of its tutorial.
import { readdirSync, readFileSync } from "node:fs";
import { load } from "js-yaml";
import { workload } from "../../../support/manifests.ts";
import { corpus } from "../../harness/corpus.ts";

export const FILES = readdirSync(corpus("flagger")).sort();
export const CANARIES = FILES.filter((file) => file.includes(".canary-"));
export const TEMPLATES = FILES.filter((file) => file.includes(".metrictemplate-"));

export const textOf = (file: string) => readFileSync(corpus(`flagger/${file}`), "utf8");
export const documentOf = (file: string) => load(textOf(file));

const tutorialOf = (file: string) => file.slice(0, file.indexOf("."));

/** The objects that a Canary needs in addition to its templates. */
export function surroundingsOf({ metadata: { namespace = "default" }, spec }, tutorial = "") {
  const object = (apiVersion: string, kind: string, name: string, fields: object) => ({
    apiVersion,
    kind,
    metadata: { name, namespace },
    spec: fields,
  });
  const { name } = spec.targetRef;
  const podinfo = workload(`${name}:v1`, { replicas: 2 }).spec;
  podinfo.template.spec.containers[0].ports = [{ name: "http", containerPort: 9898 }];
  const scaleTargetRef = { apiVersion: "apps/v1", kind: "Deployment", name };
  const paths = [
    { path: "/", pathType: "Prefix", backend: { service: { name, port: { number: spec.service?.port } } } },
  ];
  const http = [{ name: "all", match: { paths: ["/*"] }, backends: [{ serviceName: name, servicePort: 80 }] }];
  const triggers = [{ name: "prom-trigger", metadata: { query: "up" } }];
  return [
    { apiVersion: "v1", kind: "Namespace", metadata: { name: namespace } },
    spec.targetRef.kind === "Deployment"
      ? object("apps/v1", "Deployment", name, podinfo)
      : object(spec.targetRef.apiVersion, "Service", name, { template: podinfo.template }),
    spec.autoscalerRef?.kind === "HorizontalPodAutoscaler" &&
      object("autoscaling/v2", "HorizontalPodAutoscaler", name, { scaleTargetRef, minReplicas: 2, maxReplicas: 4 }),
    spec.autoscalerRef?.kind === "ScaledObject" &&
      object("keda.sh/v1alpha1", "ScaledObject", spec.autoscalerRef.name, { scaleTargetRef, triggers }),
    spec.ingressRef &&
      object("networking.k8s.io/v1", "Ingress", name, { rules: [{ host: "app.example.com", http: { paths } }] }),
    spec.routeRef && object("apisix.apache.org/v2", "ApisixRoute", name, { http }),
    tutorial.includes("contour") &&
      object("projectcontour.io/v1", "HTTPProxy", "root", {
        virtualhost: { fqdn: "app.example.com" },
        includes: [{ name }],
      }),
  ].filter(Boolean);
}

/** The Canary's file and its tutorial's templates, unedited, with the objects that they name. */
export function repositoryOf(file: string) {
  const own = [file, ...TEMPLATES.filter((template) => tutorialOf(template) === tutorialOf(file))];
  return {
    texts: Object.fromEntries(own.map((one) => [one, textOf(one)])),
    objects: surroundingsOf(documentOf(file), file),
  };
}
