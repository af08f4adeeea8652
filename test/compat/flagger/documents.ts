// The converter is imported up front, because virtual time does not wait for a module to be read from disk.
import "../../../src/compat/flagger/convert.ts";
import type { KubeObject } from "../../../src/base/object.ts";
import { read } from "../../source/repository.ts";
import { workload } from "../../support/manifests.ts";

export function flaggerDocument(kind: string, name: string, spec: object, namespace = "shop"): KubeObject {
  return { apiVersion: "flagger.app/v1beta1", kind, metadata: { name, namespace }, spec };
}

/** A Canary for the Deployment `web`: 20% and 40%, for ten seconds each. */
export function canary(spec: object = {}, analysis: object = {}): KubeObject {
  return flaggerDocument("Canary", "web", {
    provider: "istio",
    targetRef: { apiVersion: "apps/v1", kind: "Deployment", name: "web" },
    service: { port: 80, targetPort: 8080 },
    analysis: { interval: "10s", threshold: 2, stepWeight: 20, maxWeight: 40, ...analysis },
    ...spec,
  });
}

export async function translated(document: KubeObject, ...others: KubeObject[]) {
  const source = await read({ "canary.yaml": document, "web.yaml": [workload("web:v1"), ...others] });
  const named = (kind: string, name: string) =>
    [...source.objects.values()].find(({ object }) => object.kind === kind && object.metadata.name === name)?.object;
  return { ...source, named, policy: source.policies.get("apps/Deployment/shop/web") };
}

/** The objects that an idle Flagger leaves in a cluster. The primary runs the template of `served`. */
export function leftByFlagger(owner: KubeObject, target: KubeObject, served: KubeObject, config: KubeObject[] = []) {
  const { name, namespace } = target.metadata;
  const { apiVersion, kind, metadata } = owner;
  const ownerReferences = [{ apiVersion, kind, name: metadata.name, uid: metadata.uid, controller: true }];
  const owned = (object, named: string) => ({ ...object, metadata: { name: named, namespace, ownerReferences } });
  const labels = { app: `${name}-primary` };
  const renamed = config.reduce(
    (text, one) => text.replaceAll(`"name":"${one.metadata.name}"`, `"name":"${one.metadata.name}-primary"`),
    JSON.stringify(served.spec.template.spec),
  );
  const template = { metadata: { labels, annotations: { "flagger-id": "5f1c" } }, spec: JSON.parse(renamed) };
  const ports = [{ name: "http", port: 80, targetPort: 8080, protocol: "TCP" }];
  const service = (selector) => ({ apiVersion: "v1", kind: "Service", spec: { selector, ports } });
  return [
    ...config.map((one) => owned(one, `${one.metadata.name}-primary`)),
    owned({ ...served, spec: { ...served.spec, selector: { matchLabels: labels }, template } }, `${name}-primary`),
    owned(service(labels), name),
    owned(service(labels), `${name}-primary`),
    owned(service({ app: name }), `${name}-canary`),
    owned(
      {
        apiVersion: "autoscaling/v2",
        kind: "HorizontalPodAutoscaler",
        spec: {
          scaleTargetRef: { apiVersion: "apps/v1", kind: "Deployment", name: `${name}-primary` },
          minReplicas: served.spec.replicas,
          maxReplicas: 6,
        },
      },
      `${name}-primary`,
    ),
    owned(
      {
        apiVersion: "gateway.networking.k8s.io/v1",
        kind: "HTTPRoute",
        spec: {
          parentRefs: [{ name: "public" }],
          rules: [
            {
              backendRefs: [
                { name: `${name}-primary`, port: 80, weight: 100 },
                { name: `${name}-canary`, port: 80, weight: 0 },
              ],
            },
          ],
        },
      },
      name,
    ),
  ];
}
