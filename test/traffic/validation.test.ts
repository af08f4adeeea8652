import { describe, expect, it } from "vitest";
import { match, traffic } from "../../src/policy/schema/traffic.ts";
import { ROUTER_NAMES } from "../../src/traffic/routing.ts";
import { validationErrorsOf } from "./samples.ts";

const BETA = { headers: { "x-beta": "yes" } };

describe("a policy's router", () => {
  it.each([
    ["gateway", 'Did you mean "gateway-api"?'],
    ["istoi", 'Did you mean "istio"?'],
    ["constructor", expect.stringMatching(/^Use one of replicas, gateway-api, /)],
  ])("is rejected when unknown: %s", (router, remedy) => {
    expect(validationErrorsOf({ router })).toEqual([
      { path: ["traffic", "router"], message: `there is no router "${router}"`, remedy },
    ]);
  });

  it.each(ROUTER_NAMES)("supports whole weights, waits and a gradual handback: %s", (router) => {
    expect(
      validationErrorsOf({ router, handback: { step: 25 } }, { weight: 10 }, { approval: true }, { mirror: false }),
    ).toEqual([]);
  });

  it("has its options checked", () => {
    expect(
      validationErrorsOf({ router: "smi", options: { verison: "v1alpha2", version: "v9" } }, { match: BETA }),
    ).toMatchObject([
      { path: ["traffic", "options", "version"] },
      { path: ["traffic", "options", "verison"], remedy: 'Did you mean "version"?' },
    ]);
    expect(validationErrorsOf({ router: "contour", options: { x: 1 } })).toMatchObject([{ remedy: "It takes none." }]);
  });

  it("can use another router's series only if they are labelled by workload", () => {
    expect(validationErrorsOf({ router: "gateway-api", metrics: "istio" })).toEqual([]);
    expect(validationErrorsOf({ router: "gateway-api", metrics: "nginx" })).toMatchObject([
      { path: ["traffic", "metrics"] },
    ]);
    expect(validationErrorsOf({ metrics: "istio" })).toMatchObject([{ path: ["traffic", "metrics"] }]);
  });
});

describe("what a router cannot express", () => {
  const cases: [{ router: string; [field: string]: unknown }, object, string, string][] = [
    [{ router: "replicas" }, { match: BETA }, "stages.0.match", "match on headers"],
    [{ router: "replicas" }, { mirror: true }, "stages.0.mirror", "mirror requests"],
    [{ router: "replicas", affinity: {} }, {}, "traffic.affinity", "keep clients on one side"],
    [{ router: "nginx" }, { match: { query: { beta: "1" } } }, "stages.0.match", "match on query parameters"],
    [{ router: "nginx" }, { mirror: 50 }, "stages.0.mirror", "mirror 50%"],
    [{ router: "nginx" }, { match: { headers: { a: "1", b: "2" } } }, "stages.0", "two headers"],
    [{ router: "nginx" }, { match: [BETA, { cookies: { beta: "yes" } }] }, "stages.0", "more than one header"],
    [{ router: "nginx" }, { match: { headers: { a: { regex: "x{1,3}" } } } }, "stages.0", "a repeat"],
    [{ router: "nginx" }, { match: BETA, mirror: true }, "stages.0", "copying the matched requests"],
    [{ router: "nginx", affinity: {} }, { match: BETA, weight: 5 }, "stages.0", "outrank its session cookie"],
    [{ router: "traefik", affinity: { partitioned: true } }, {}, "traffic.affinity", "cookie partitioned"],
    [{ router: "contour" }, { mirror: 0.5 }, "stages.0.mirror", "mirror 0.5%"],
    [{ router: "alb" }, { weight: 0.5 }, "stages.0.weight", "whole percents"],
    [{ router: "alb", handback: { step: 12.5 } }, {}, "traffic.handback.step", "whole percents"],
    [{ router: "alb" }, { match: { headers: { a: { regex: "x+" } } } }, "stages.0", "regular expression"],
    [{ router: "alb" }, { match: { headers: { a: "x*" } } }, "stages.0", "holds * or ?"],
    [{ router: "appmesh" }, { match: { query: { a: { prefix: "x" } } } }, "stages.0", "exact value"],
    [{ router: "smi" }, { match: BETA, weight: 5 }, "stages.0", "match and weight in one stage"],
    [{ router: "smi", options: { version: "v1alpha2" } }, { match: BETA }, "stages.0", "in version v1alpha2"],
    [{ router: "linkerd", options: { api: "smi" } }, { match: BETA }, "stages.0", "through SMI"],
    [{ router: "gateway-api" }, { match: { sourceLabels: { app: "a" } } }, "stages.0.match", "the caller's labels"],
  ];

  it.each(cases)("is reported, with the routers that support it: %j %j", (settings, stage, path, cause) => {
    const [error, ...others] = validationErrorsOf(settings, stage);
    expect([error?.path.join("."), others]).toEqual([path, []]);
    expect(error?.message).toMatch(`router ${settings.router} cannot `);
    expect(error?.message).toMatch(cause);
    const capable = /^Routers that can: (.+)\.$/.exec(error?.remedy ?? "")?.[1]?.split(", ") ?? [];
    expect(capable).toContain("istio");
    for (const name of capable) {
      expect(validationErrorsOf({ ...settings, options: {}, router: name.replace(" (retired)", "") }, stage)).toEqual(
        [],
      );
    }
  });

  it.each([
    { weight: 0.001 },
    { match: { cookies: { a: "1", b: "2", c: "3", d: "4" } } },
    { match: { headers: { Cookie: "a=1" }, cookies: { b: "2" } } },
  ])("is reported as supported by no router: %j", (stage) => {
    expect(validationErrorsOf({ router: "istio" }, stage)).toMatchObject([
      { remedy: expect.stringMatching(/No router can|: replicas\.$/) },
    ]);
  });
});

describe("the schema", () => {
  it.each([
    {},
    { headers: {} },
    { headers: { "x beta": "yes" } },
    { headers: { a: "one\ntwo" } },
    { headers: { a: true } },
    { headers: { a: { regex: "(" } } },
    { headers: { a: { regex: "(?!x).*" } } },
    { headers: { a: { regex: "(x)\\1" } } },
    { method: "get" },
  ])("rejects the match %j", (written) => {
    expect(match.safeParse(written).success).toBe(false);
  });

  it.each(["(?i)beta", "^(.*?;)?(type=insider)(;.*)?$", "\\(?=x", "[(?=]\\\\1"])("accepts the pattern %s", (regex) => {
    expect(match.safeParse({ headers: { a: { regex } } }).success).toBe(true);
  });

  it.each([{ cookie: "a;b" }, { domain: "a; Secure" }, { path: "/%REQ(x)%" }])(
    "keeps %j out of a header",
    (affinity) => {
      expect(traffic.safeParse({ affinity }).success).toBe(false);
    },
  );
});
