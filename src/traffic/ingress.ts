// Reads and copies Ingress objects, for the routers that are configured through Ingress annotations.
import { type KubeObject, nameWithSuffix } from "../base/object.ts";
import { refersTo, routeError, siblingObject, specOf, unlessEmpty, withAnnotations } from "./objects.ts";
import type { RouteSearch } from "./router.ts";

export const INGRESS = { apiVersion: "networking.k8s.io/v1", kind: "Ingress" };

export interface IngressBackend {
  service?: { name: string; port?: { name?: string; number?: number } };
}

export interface IngressPath {
  path?: string;
  pathType: string;
  backend: IngressBackend;
}

export interface IngressSpec {
  ingressClassName: string;
  defaultBackend: IngressBackend;
  rules: { host?: string; http?: { paths: IngressPath[] } }[];
}

export function pathsOf(ingress: KubeObject): (IngressPath & { host?: string })[] {
  const { rules = [] } = specOf<IngressSpec>(ingress);
  return rules.flatMap(({ host, http }) => http?.paths.map((path) => ({ ...path, host })) ?? []);
}

export function backendsOf(ingress: KubeObject): IngressBackend[] {
  const { defaultBackend } = specOf<IngressSpec>(ingress);
  return [...pathsOf(ingress).map(({ backend }) => backend), ...(defaultBackend ? [defaultBackend] : [])];
}

export function targetsService(backend: IngressBackend | undefined, ingress: KubeObject, service: KubeObject): boolean {
  return refersTo({ name: backend?.service?.name }, ingress, service);
}

export function isIngressTo(ingress: KubeObject, { service }: RouteSearch): boolean {
  return backendsOf(ingress).some((backend) => targetsService(backend, ingress, service));
}

export function portOf({ service }: IngressBackend): string | number | undefined {
  return service?.port?.number ?? service?.port?.name;
}

function withServiceName({ service }: IngressBackend, name: string): IngressBackend {
  return { service: { ...service, name } };
}

/**
 * Returns only the annotations of the ingress controller, for a copy of the object. Copying the others would make tools
 * such as cert-manager and external-dns act on the copy too.
 */
export function annotationsWithPrefix({ metadata }: KubeObject, ...prefixes: string[]): Record<string, string> {
  const wanted = [...prefixes, "kubernetes.io/ingress.class"];
  const entries = Object.entries(metadata.annotations ?? {});
  return Object.fromEntries(entries.filter(([key]) => wanted.some((prefix) => key.startsWith(prefix))));
}

/** The name includes the Service's, because several Services of one Ingress may be released at the same time. */
export function ingressCopyName({ metadata: { name } }: KubeObject, service: KubeObject, suffix: string): string {
  return nameWithSuffix(name === service.metadata.name ? name : `${name}-${service.metadata.name}`, suffix);
}

/** Returns an Ingress of the same class that has only the Service's paths, and sends them to `copy.backend`. */
export function copyIngress(
  ingress: KubeObject,
  service: KubeObject,
  copy: { name: string; backend: string; annotations: Record<string, string> },
): KubeObject {
  const { ingressClassName, defaultBackend, rules = [] } = specOf<IngressSpec>(ingress);
  const ours = rules.flatMap(({ host, http }) => {
    const paths = (http?.paths ?? [])
      .filter(({ backend }) => targetsService(backend, ingress, service))
      .map((path) => ({ ...path, backend: withServiceName(path.backend, copy.backend) }));
    return paths.length > 0 ? [{ host, http: { paths } }] : [];
  });
  const fallback = defaultBackend && targetsService(defaultBackend, ingress, service);
  const spec = {
    ingressClassName,
    defaultBackend: fallback ? withServiceName(defaultBackend, copy.backend) : undefined,
    rules: unlessEmpty(ours),
  };
  return withAnnotations(siblingObject(ingress, copy.name, spec), copy.annotations);
}

export function assertNotDefaultBackend(ingress: KubeObject, service: KubeObject): void {
  if (!targetsService(specOf<IngressSpec>(ingress).defaultBackend, ingress, service)) return;
  throw routeError(
    ingress,
    "has the Service as its defaultBackend, which takes no conditions",
    "Use a rule for path /.",
  );
}
