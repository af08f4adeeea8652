import { Agent, request } from "node:http";
import { text } from "node:stream/consumers";
import type { KubeObject } from "../../../src/base/object.ts";
import type { TestCluster } from "../harness/cluster.ts";
import { publishEndpoints } from "../harness/endpoint-slices.ts";
import { Program } from "../harness/processes.ts";
import type { Reply } from "../harness/service-proxy.ts";
import { toolPath } from "../harness/tools.ts";
import type { RoutedRequest } from "./route-proxy.ts";

/** The routers whose objects Traefik reads, and the provider that reads them. */
export const TRAEFIK_PROVIDERS: Record<string, string> = {
  traefik: "kubernetescrd",
  "gateway-api": "kubernetesgateway",
};

const PORT = 18_000;
const METRICS_PORT = 18_001;

/** The objects that the sample routes refer to, which a cluster's operator would have created. */
function fixtures(namespace: string): KubeObject[] {
  const apiVersion = "gateway.networking.k8s.io/v1";
  const listeners = [{ name: "web", protocol: "HTTP", port: PORT }];
  return [
    {
      apiVersion: "traefik.io/v1alpha1",
      kind: "Middleware",
      metadata: { namespace, name: "compress" },
      spec: { compress: {} },
    },
    {
      apiVersion,
      kind: "GatewayClass",
      metadata: { name: "traefik" },
      spec: { controllerName: "traefik.io/gateway-controller" },
    },
    {
      apiVersion,
      kind: "Gateway",
      metadata: { namespace, name: "public" },
      spec: { gatewayClassName: "traefik", listeners },
    },
  ];
}

/** A real Traefik for one namespace, with its default settings. It reaches pods by their addresses. */
export async function startTraefik(real: TestCluster, router: string, namespace: string) {
  const host = real.spareAddress();
  for (const object of fixtures(namespace)) await real.api.apply(object);
  await publishEndpoints(real, namespace);
  const flags = [
    "--global.checknewversion=false",
    "--global.sendanonymoususage=false",
    `--entrypoints.web.address=${host}:${PORT}`,
    `--entrypoints.traefik.address=${host}:${METRICS_PORT}`,
    "--metrics.prometheus=true",
    `--providers.${TRAEFIK_PROVIDERS[router]}.namespaces=${namespace}`,
  ];
  const env = { PATH: process.env.PATH, KUBECONFIG: real.kubeconfig };
  const program = real.adopt(new Program(toolPath("traefik"), flags, env));
  real.prometheus.extraTargets.push({ targets: [`${host}:${METRICS_PORT}`], labels: {} });
  const agent = new Agent({ keepAlive: true });
  real.signal.addEventListener("abort", () => agent.destroy());

  /** Sends a request for shop.example.com. Status 0 means that no pod answered, whichever error Traefik returned. */
  const send = ({ method, path, headers }: RoutedRequest = {}) =>
    new Promise<Reply>((resolve) => {
      const failed = (body: string) => resolve({ status: 0, headers: {}, body });
      const options = { host, port: PORT, method, path, headers: { host: "shop.example.com", ...headers }, agent };
      request(options, async (response) => {
        const { statusCode: status = 0, headers } = response;
        const body = await text(response).catch(String);
        const from = { version: headers["x-version"] as string, pod: headers["x-pod"] as string };
        if (from.pod) resolve({ status, headers, body, ...from });
        else failed(`Traefik answered ${status}: ${body}`);
      })
        .on("error", ({ message }) => failed(message))
        .end();
    });
  return { program, send };
}
