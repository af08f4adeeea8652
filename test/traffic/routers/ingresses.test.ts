import { describe, expect, it } from "vitest";
import { buildRouting } from "../../../src/traffic/routing.ts";
import { changed, contextOf, routed, routesOf, splitOf } from "../samples.ts";

const BETA = { headers: { "x-beta": "yes" } };
const backend = (name: string, port: object = { number: 80 }) => ({ service: { name, port } });
const paths = (pathType: string, to: Record<string, string>) => ({
  rules: [
    {
      host: "shop.example.com",
      http: { paths: Object.entries(to).map(([path, name]) => ({ path, pathType, backend: backend(name) })) },
    },
  ],
});

describe("Ingress NGINX", () => {
  const router = { router: "nginx" };
  const settings = ({ metadata }) =>
    Object.fromEntries(
      Object.entries(metadata.annotations).map(([key, value]) => [
        key.replace("nginx.ingress.kubernetes.io/", ""),
        value,
      ]),
    );
  const canaryFor = (stage: object) => routed(router, routesOf("nginx"), stage).created[0];

  it("gives the canary's Ingress the Service's paths, and nothing that asks for a certificate", () => {
    const [canary] = routed(router, changed("nginx", paths("Prefix", { "/": "web", "/other": "other" })), {
      weight: 5,
    }).created;
    expect(canary.spec).toEqual({ ingressClassName: "nginx", ...paths("Prefix", { "/": "web-canary" }) });
    expect(settings(canary)).toEqual({ canary: "true", "canary-weight": "5" });
  });

  it.each([
    [
      [BETA, { cookies: { beta: "always" } }],
      { "canary-by-header": "x-beta", "canary-by-header-value": "yes", "canary-by-cookie": "beta" },
    ],
    [[BETA, { headers: { "x-beta": { prefix: "a@b" } } }], { "canary-by-header-pattern": "^yes$|^a\\x40b.*$" }],
    [{ headers: { a: { regex: "\\;\\\\;\\d" } } }, { "canary-by-header-pattern": "^(?:\\x3b\\\\\\x3b\\d)$" }],
    [{ cookies: { beta: "yes" } }, { "canary-by-header": "cookie" }],
  ])("writes the match %j in characters that the controller allows", (match, expected) => {
    const written = settings(canaryFor({ match }));
    expect(written).toMatchObject(expected);
    expect(Object.values(written).join("")).toMatch(/^[-._~a-zA-Z0-9/:^$[\](){}*+?|&=\\]+$/);
  });

  it("adds the Service's name to the canary Ingress's name if the Ingress is named differently", () => {
    const [canary] = routed(router, changed("nginx", {}, { name: "public" }), { weight: 5 }).created;
    expect(canary.metadata.name).toBe("public-web-canary");
  });

  it("repeats the settings of the upstream, which a canary does not inherit", () => {
    const annotations = { "nginx.ingress.kubernetes.io/service-upstream": "true" };
    const [canary] = routed(router, changed("nginx", {}, { annotations }), { weight: 5 }).created;
    expect(settings(canary)).toMatchObject({ "service-upstream": "true" });
  });

  it("does not mirror where paths are rewritten", () => {
    const annotations = { "nginx.ingress.kubernetes.io/rewrite-target": "/$1" };
    expect(() => routed(router, changed("nginx", {}, { annotations }), { mirror: true })).toThrow("rewrites paths");
  });

  it("sends no client to a canary at weight 0, whatever its session cookie", () => {
    expect(settings(canaryFor({ weight: 0 }))).toMatchObject({ "affinity-canary-behavior": "legacy" });
  });

  it("allows mirroring and sticky sessions only if the Ingress serves no other Service", () => {
    const shared = changed("nginx", paths("Prefix", { "/": "web", "/other": "other" }));
    expect(() => routed(router, shared, { mirror: true })).toThrow("also serves other Services");
    expect(() => routed({ ...router, affinity: {} }, shared, { weight: 0 })).toThrow("also serves other Services");
    expect(settings(routed(router, routesOf("nginx"), { mirror: true }).edited[0])).toMatchObject({
      "mirror-target": "http://web-canary.shop.svc.cluster.local:80$request_uri",
    });
  });
});

describe("Skipper", () => {
  const branches = (more: object, stage: object) =>
    routed({ router: "skipper", ...more }, routesOf("skipper"), stage).created.map(
      ({ metadata: { annotations }, spec }) =>
        [
          annotations["zalando.org/skipper-predicate"],
          annotations["zalando.org/skipper-filter"],
          spec.rules[0].http.paths[0].backend.service.name,
        ]
          .join(" -> ")
          .replace(/([cs])[0-9a-f]{8}(; Max-Age[^"]+)?/g, "$1"),
    );

  it("ranks matches, then cookies, then the weight", () => {
    expect(branches({ affinity: { cookie: "side" } }, { weight: 10, match: { query: { q: 'a"b' } } })).toEqual([
      'QueryParam("q", "^a\\"b$") && Weight(600) -> compress() -> web-canary',
      'Cookie("side", "^c$") && Weight(600) -> compress() -> web-canary',
      'Cookie("side", "^s$") && Weight(400) -> compress() -> web',
      'Traffic(0.1000) && Weight(300) -> compress() -> appendResponseHeader("Set-Cookie", "side=c") -> web-canary',
      'Weight(100) -> compress() -> appendResponseHeader("Set-Cookie", "side=s") -> web',
    ]);
  });

  it("mirrors with teeLoopback", () => {
    expect(branches({}, { mirror: 25 })).toEqual([
      'Tee("shop-web-canary") && Weight(700) -> compress() -> web-canary',
      'Traffic(0.2500) && Weight(200) -> teeLoopback("shop-web-canary") -> compress() -> web',
    ]);
  });

  it("rejects pattern paths that overlap another Service's", () => {
    const overlapping = changed("skipper", paths("ImplementationSpecific", { "/": "web", "/other": "other" }));
    expect(() => routed({ router: "skipper" }, overlapping, { weight: 5 })).toThrow("sends /other to another Service");
  });
});

describe("HAProxy", () => {
  const created = (routes, stage: object) => routed({ router: "haproxy" }, routes, stage).created;
  const acls = (objects) => objects.flatMap(({ metadata }) => metadata.annotations["haproxy.org/route-acl"] ?? []);

  it("excludes the longer paths of every Ingress for the host", () => {
    const routes = [
      ...changed("haproxy", paths("Prefix", { "/": "web" })),
      ...changed("haproxy", paths("Prefix", { "/a": "other" }), { name: "a" }),
    ];
    expect(acls(created(routes, { weight: 5 }))).toEqual([
      "always_true } !{ var(txn.path) -m reg ^(?:/a(/.*)?)$ } { rand(100) lt 5",
    ]);
  });

  it("tests the path as the client sent it, since path-rewrite changes it before a backend is chosen", () => {
    const annotations = { "haproxy.org/path-rewrite": "/api/(.*) /\\1" };
    const objects = created(changed("haproxy", paths("Prefix", { "/api": "web" }), { annotations }), {
      weight: 5,
      match: { path: "/api/beta" },
    });
    expect(acls(objects)).toEqual([
      "var(txn.path) -m reg ^(?:/api(/.*)?)$ } { rand(100) lt 5",
      "var(txn.path) -m reg ^(?:/api(/.*)?)$ } { var(txn.path) -m reg ^/api/beta$",
    ]);
    expect(objects[1].spec.rules[0].http.paths).toMatchObject([{ path: "/", pathType: "Prefix" }]);
  });

  it("excludes a path of type ImplementationSpecific without its last slash, as the controller matches it", () => {
    const routes = changed("haproxy", paths("ImplementationSpecific", { "/": "web", "/a/": "other" }));
    expect(acls(created(routes, { weight: 5 }))[0]).toMatch(/!\{ var\(txn.path\) -m reg \^\/a[^/]/);
  });

  it.each([
    [undefined, "always_true } !{ var(txn.host_match) -m reg . } { rand(100) lt 5"],
    ["*.example.com", "var(txn.host_match) -m reg ^\\x5c.example\\x5c.com$ } { rand(100) lt 5"],
  ])("takes no request of a host with rules of its own, for a rule whose host is %s", (host, acl) => {
    const rules = [{ ...paths("Prefix", { "/": "web" }).rules[0], host }];
    expect(acls(created(changed("haproxy", { rules }), { weight: 5 }))).toEqual([acl]);
  });

  it("refuses a Service that has an ACL of its own", () => {
    const context = contextOf({ router: "haproxy" }, routesOf("haproxy"));
    context.service.metadata.annotations = { "haproxy.org/route-acl": "src 10.0.0.0/8" };
    expect(() => buildRouting(context, splitOf({ weight: 5 }))).toThrow("route-acl, which the canary would not obey");
  });

  it("creates each Service before its Ingress, and escapes a value as one word", () => {
    const objects = created(changed("haproxy", paths("Prefix", { "/": "web" })), {
      match: { headers: { a: "x } #'" } },
    });
    expect(objects.map(({ kind }) => kind)).toEqual(["Service", "Ingress", "Service", "Ingress"]);
    expect(objects[0].spec.selector).toEqual({ app: "web", "belay/track": "canary" });
    expect(acls(objects)[1]).toBe("req.fhdr(a) -m reg ^x\\x5cx20\\x5c}\\x5cx20\\x5cx23\\x5cx27$");
  });
});

describe("AWS Load Balancer Controller", () => {
  const PREFIX = "alb.ingress.kubernetes.io";
  const rulesOf = (more: object, routes, stage: object) => {
    const { spec, metadata } = routed({ router: "alb", ...more }, routes, stage).edited[0];
    const read = (sort: string, name: string) =>
      JSON.parse(metadata.annotations[`${PREFIX}/${sort}.${name}`] ?? "null");
    return spec.rules[0].http.paths.map(({ backend: { service } }) => ({
      forward: read("actions", service.name)?.forwardConfig,
      conditions: read("conditions", service.name),
    }));
  };

  it("puts matches first, and keeps the user's conditions on every rule", () => {
    const own = { field: "source-ip", sourceIpConfig: { values: ["192.0.2.0/24"] } };
    const routes = changed("alb", paths("Prefix", { "/": "web" }), {
      annotations: { [`${PREFIX}/conditions.web`]: JSON.stringify([own]) },
    });
    const cookie = (...values: string[]) => ({
      conditions: [own, { httpHeaderConfig: { httpHeaderName: "Cookie", values } }],
    });
    expect(rulesOf({}, routes, { match: { cookies: { a: "1" } } })).toMatchObject([
      cookie("a=1", "a=1;*"),
      cookie("*; a=1", "*; a=1;*"),
      { conditions: [own] },
    ]);
    expect(() => rulesOf({}, routes, { match: { ...BETA, cookies: { a: "1" } } })).toThrow("would compare 6 values");
  });

  it("splits the user's own action, and is sticky only while both sides serve", () => {
    const targetGroups = [
      { serviceName: "web", servicePort: 80, weight: 1 },
      { targetGroupARN: "arn", weight: 1 },
    ];
    const annotations = {
      [`${PREFIX}/actions.mine`]: JSON.stringify({ type: "forward", forwardConfig: { targetGroups } }),
    };
    const rules = [
      { http: { paths: [{ path: "/", pathType: "Prefix", backend: backend("mine", { name: "use-annotation" }) }] } },
    ];
    const forward = (weight: number) =>
      rulesOf({ affinity: { maxAge: "1h" } }, changed("alb", { rules }, { annotations }), { weight })[0].forward;
    expect(forward(10)).toMatchObject({
      targetGroups: [{ weight: 90 }, { serviceName: "web-canary", weight: 10 }, { targetGroupARN: "arn", weight: 100 }],
      targetGroupStickinessConfig: { enabled: true, durationSeconds: 3600 },
    });
    expect(forward(0).targetGroupStickinessConfig).toBeUndefined();
  });

  it("reads an action whose keys begin with a capital, and keeps its stickiness", () => {
    const ForwardConfig = {
      TargetGroups: [{ ServiceName: "web", ServicePort: "80" }],
      TargetGroupStickinessConfig: { Enabled: true, DurationSeconds: 120 },
    };
    const annotations = { [`${PREFIX}/actions.mine`]: JSON.stringify({ Type: "forward", ForwardConfig }) };
    const path = { path: "/", pathType: "Prefix", backend: backend("mine", { name: "use-annotation" }) };
    const routes = changed("alb", { rules: [{ http: { paths: [path] } }] }, { annotations });
    expect(rulesOf({}, routes, { weight: 10 })[0].forward).toEqual({
      targetGroups: [
        { serviceName: "web", servicePort: "80", weight: 90 },
        { serviceName: "web-canary", servicePort: "80", weight: 10 },
      ],
      targetGroupStickinessConfig: { enabled: true, durationSeconds: 120 },
    });
  });

  const withServiceAnnotations = (routes, annotations: Record<string, string>, stage: object) => {
    const context = contextOf({ router: "alb" }, routes);
    const service = { ...context.service, metadata: { ...context.service.metadata, annotations } };
    return buildRouting({ ...context, service }, splitOf(stage)).edited[0].metadata.annotations;
  };
  const named = (annotations: object, sort: string) =>
    Object.entries(annotations).flatMap(([key, text]) => (key.includes(`/${sort}.belay-`) ? [JSON.parse(text)] : []));

  it("keeps the Service's authentication, or refuses if that would change another Service's", () => {
    const auth = { [`${PREFIX}/auth-type`]: "oidc", [`${PREFIX}/auth-idp-oidc`]: '{"secretName":"oidc"}' };
    expect(withServiceAnnotations(changed("alb", paths("Prefix", { "/": "web" })), auth, {})).toMatchObject(auth);
    expect(() => withServiceAnnotations(routesOf("alb"), auth, {})).toThrow("would lose the authentication");
    expect(withServiceAnnotations(changed("alb", {}, { annotations: auth }), auth, {})).toMatchObject(auth);
  });

  it("keeps the Service's transforms on every rule", () => {
    const transforms = [{ type: "url-rewrite", urlRewriteConfig: { rewrites: [{ regex: "^/a", replace: "/" }] } }];
    const routes = changed("alb", {}, { annotations: { [`${PREFIX}/transforms.web`]: JSON.stringify(transforms) } });
    expect(named(withServiceAnnotations(routes, {}, { match: BETA }), "transforms")).toEqual([transforms, transforms]);
  });

  it("gives every weighted rule group stickiness if the target group is sticky", () => {
    const attributes = "stickiness.enabled=true, stickiness.lb_cookie.duration_seconds=60";
    const sticky = { [`${PREFIX}/target-group-attributes`]: attributes };
    const durations = (stage: object) =>
      named(withServiceAnnotations(routesOf("alb"), sticky, stage), "actions").map(
        ({ forwardConfig: { targetGroupStickinessConfig: config } }) => config.enabled && config.durationSeconds,
      );
    expect([{ weight: 0 }, { weight: 10, match: BETA }, { weight: 100 }].map(durations)).toEqual([[1], [1, 60], [1]]);
  });

  it("rejects the target type instance, because the canary has no node ports", () => {
    const routes = changed("alb", {}, { annotations: { [`${PREFIX}/target-type`]: "instance" } });
    expect(() => rulesOf({}, routes, { weight: 5 })).toThrow("through node ports");
  });
});

describe("Contour", () => {
  const routesFor = (routes: object[], stage: object) =>
    routed({ router: "contour" }, changed("contour", { routes }), stage).edited[0].spec.routes;
  const services = [{ name: "web", port: 80 }];

  it("never repeats an exact condition, which would make the HTTPProxy invalid", () => {
    const conditions = (exact: string) => [{ header: { name: "X-Beta", exact } }];
    expect(routesFor([{ conditions: conditions("no"), services }], { match: BETA })).toHaveLength(1);
    expect(routesFor([{ conditions: conditions("yes"), services }], { match: BETA })).toMatchObject([
      { conditions: conditions("yes"), services: [{ weight: 0 }, { name: "web-canary", weight: 100 }] },
    ]);
  });

  it("adds a mirror backend, unless the route already has one", () => {
    expect(routesFor([{ services }], { mirror: 30 })[0].services[2]).toEqual({
      name: "web-canary",
      port: 80,
      mirror: true,
      weight: 30,
    });
    expect(() => routesFor([{ services: [...services, { name: "audit", mirror: true }] }], { mirror: true })).toThrow(
      "a route may have only one",
    );
  });
});

describe("Gloo", () => {
  it("copies a declared Upstream's settings, but not its selector", () => {
    expect(routed({ router: "gloo" }, routesOf("gloo"), { weight: 5 }).created.map(({ spec }) => spec)).toEqual([
      { useHttp2: true, kube: { serviceName: "web-canary", serviceNamespace: "shop", servicePort: 80 } },
    ]);
  });

  it.each([
    { upstream: { name: "shop-web-80", namespace: "gloo-system" } },
    { kube: { ref: { name: "web" }, port: 80 } },
  ])("recognises the Service in a VirtualService as %j", (single) => {
    const spec = { virtualHost: { domains: ["*"], routes: [{ routeAction: { single } }] } };
    const route = {
      apiVersion: "gateway.solo.io/v1",
      kind: "VirtualService",
      metadata: { name: "web", namespace: "shop" },
      spec,
    };
    const { edited, created } = routed({ router: "gloo" }, [route], { weight: 5, mirror: 50 });
    const upstream = created[0].metadata;
    expect(edited[0].spec.virtualHost.routes).toEqual([
      {
        routeAction: {
          multi: {
            destinations: [
              { destination: single, weight: 95 },
              { destination: { upstream }, weight: 5 },
            ],
          },
        },
        options: { shadowing: { upstream, percentage: 50 } },
      },
    ]);
  });
});

describe("Traefik", () => {
  it("splits a rule into two that keep its priority", () => {
    const match = [BETA, { method: "POST", query: { q: { prefix: "a." } } }];
    const [, matched, rest] = routed({ router: "traefik" }, routesOf("traefik"), { match }).edited[0].spec.routes;
    const condition = '((Header("x-beta", "yes")) || (QueryRegexp("q", "^a\\\\..*$") && Method("POST")))';
    expect([matched, rest]).toMatchObject([
      { match: `(Host(\`shop.example.com\`)) && ${condition}`, priority: 24, services: [{ name: "web-canary" }] },
      { match: `(Host(\`shop.example.com\`)) && !${condition}`, priority: 24, services: [{ kind: "TraefikService" }] },
    ]);
  });

  it.each([
    [{ replicas: 1 }, "web"],
    [{ weight: 100 }, "web-canary"],
  ])("omits a Service that gets no traffic and may have no pods, for %j", (written, name) => {
    const [{ spec }] = routed({ router: "traefik" }, routesOf("traefik"), written).created;
    expect(spec.weighted.services).toEqual([{ name, port: 80, weight: 100 }]);
  });

  it("mirrors only stable's requests, and uses Traefik's own sticky cookie", () => {
    const { created } = routed({ router: "traefik", affinity: { sameSite: "Lax" } }, routesOf("traefik"), {
      weight: 5,
      mirror: 50,
    });
    expect(created.map(({ spec }) => spec)).toEqual([
      { mirroring: { name: "web", port: 80, mirrors: [{ name: "web-canary", port: 80, percent: 50 }] } },
      {
        weighted: {
          services: [
            { name: created[0].metadata.name, kind: "TraefikService", weight: 95 },
            { name: "web-canary", port: 80, weight: 5 },
          ],
          sticky: { cookie: { name: "belay-canary", maxAge: 86_400, path: "/", sameSite: "lax" } },
        },
      },
    ]);
  });
});

describe("APISIX", () => {
  it("gives the canary's Service the settings of the Service's ApisixUpstream", () => {
    const upstream = {
      ...{ apiVersion: "apisix.apache.org/v2", kind: "ApisixUpstream", metadata: { name: "web", namespace: "shop" } },
      spec: { scheme: "https", subsets: [{ name: "all", labels: { app: "web" } }] },
    };
    const { created, edited } = routed({ router: "apisix" }, [...routesOf("apisix"), upstream], { weight: 5 });
    expect(created).toEqual([
      { ...upstream, metadata: { name: "web-canary", namespace: "shop" }, spec: { scheme: "https" } },
    ]);
    expect(edited).toHaveLength(1);
  });

  it("matches by a rule of higher priority, and mirrors by a plugin", () => {
    const [, main, lane] = routed({ router: "apisix" }, routesOf("apisix"), {
      mirror: 25,
      match: { cookies: { a: "1" } },
    }).edited[0].spec.http;
    expect(main.plugins).toEqual([
      {
        name: "proxy-mirror",
        enable: true,
        config: { host: "http://web-canary.shop.svc.cluster.local:80", sample_ratio: 0.25 },
      },
    ]);
    expect([lane.priority, lane.plugins, lane.match.exprs]).toEqual([
      1,
      undefined,
      [{ subject: { scope: "Cookie", name: "a" }, op: "Equal", value: "1" }],
    ]);
  });
});
