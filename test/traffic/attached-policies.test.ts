import { describe, expect, it } from "vitest";
import { routed, routesOf } from "./samples.ts";

const gateway = { router: "gateway-api" };
const KUMA = "kuma.io/v1alpha1";
const BETA = { match: { headers: { "x-beta": "yes" } } };
const policy = (apiVersion: string, kind: string, spec: object, name = "web") => ({
  ...{ apiVersion, kind, spec },
  metadata: { name, namespace: "shop" },
});
const serviceRef = (name: string) => ({ group: "", kind: "Service", name });

describe("a policy on the Service", () => {
  it("is copied for the canary if it is a BackendTLSPolicy", () => {
    const validation = { hostname: "web.example.com", wellKnownCACertificates: "System" };
    const targetRefs = [{ ...serviceRef("web"), sectionName: "https" }, serviceRef("other")];
    const tls = policy("gateway.networking.k8s.io/v1", "BackendTLSPolicy", { targetRefs, validation }, "tls");
    const { edited, created } = routed(gateway, [...routesOf("gateway-api"), tls], {});
    expect(edited.map(({ kind }) => kind)).toEqual(["HTTPRoute"]);
    expect(created).toEqual([
      policy(
        tls.apiVersion,
        tls.kind,
        { targetRefs: [{ ...targetRefs[0], name: "web-canary" }], validation },
        "tls-web-canary",
      ),
    ]);
  });

  it.each([
    ["gateway-api", "networking.gke.io/v1", "GCPBackendPolicy", (ref: object) => ({ targetRef: ref })],
    ["istio", "security.istio.io/v1", "AuthorizationPolicy", (ref: object) => ({ targetRefs: [ref] })],
    ["istio", "extensions.istio.io/v1alpha1", "WasmPlugin", (ref: object) => ({ targetRefs: [ref] })],
    ["gateway-api", "networking.istio.io/v1", "DestinationRule", ({ name }) => ({ host: `${name}.shop.svc` })],
    ["kuma", KUMA, "MeshTimeout", ({ name }) => ({ to: [{ targetRef: { kind: "MeshService", name } }] })],
    [
      "kuma",
      KUMA,
      "MeshRateLimit",
      ({ name }) => ({ targetRef: { kind: "MeshService", name: `${name}_shop_svc_80` } }),
    ],
    [
      "kuma",
      KUMA,
      "MeshTrafficPermission",
      ({ name }) => ({
        from: [{ targetRef: { kind: "MeshSubset", tags: { "kuma.io/service": `${name}_shop_svc_80` } } }],
      }),
    ],
  ])("is refused under %s until the canary has one, if it is a %s %s", (router, apiVersion, kind, targeting) => {
    const on = (name: string) => policy(apiVersion, kind, targeting(serviceRef(name)), name);
    const routedWith = (...policies) => routed({ router }, [...routesOf(router), ...policies], {});
    expect(() => routedWith(on("web"))).toThrow(`shop/${kind}/web applies to shop/Service/web`);
    expect(routedWith(on("web"), on("web-canary"))).toEqual(routedWith(on("other")));
  });

  it("is refused if only another policy of its kind covers the canary", () => {
    const authorization = (name: string, action: string, ...services: string[]) =>
      policy("security.istio.io/v1", "AuthorizationPolicy", { action, targetRefs: services.map(serviceRef) }, name);
    const routedWith = (...policies) => routed({ router: "istio" }, [...routesOf("istio"), ...policies], {});
    const [allow, deny] = [authorization("allow", "ALLOW", "web"), authorization("deny", "DENY", "web")];
    expect(() => routedWith(authorization("allow", "ALLOW", "web", "web-canary"), deny)).toThrow("/deny applies");
    expect(() => routedWith(allow, deny, authorization("copy", "DENY", "web-canary"))).toThrow("/allow applies");
  });
});

describe("a policy on a route", () => {
  const security = (sectionName?: string) => [
    ...routesOf("gateway-api"),
    policy("gateway.envoyproxy.io/v1alpha1", "SecurityPolicy", {
      targetRefs: [{ group: "gateway.networking.k8s.io", kind: "HTTPRoute", name: "web", sectionName }],
    }),
  ];

  it("rules out matches and affinity if it is attached to a rule that would be copied", () => {
    const refusal = "shop/SecurityPolicy/web would not apply to it";
    expect(() => routed(gateway, security("main"), BETA)).toThrow(refusal);
    expect(() => routed({ ...gateway, affinity: {} }, security("main"), { weight: 10 })).toThrow(refusal);
    expect(routed(gateway, security("main"), { weight: 10, mirror: 5 }).edited[0].spec.rules[2].name).toBe("main");
  });

  it("also protects a rule of another backend, which is copied to stay ahead of the canary's", () => {
    const objects = security("tenant");
    objects[0].spec.rules[1].name = "tenant";
    expect(() => routed(gateway, objects, BETA)).toThrow("needs a copy of its rule tenant");
  });

  it("allows them if it covers the whole route", () => {
    expect(routed(gateway, security(), BETA)).toEqual(routed(gateway, routesOf("gateway-api"), BETA));
  });
});
