import { expect, it } from "vitest";
import { formatFinding } from "../../src/base/problem.ts";
import { validateRoutes } from "../../src/plan/route-validation.ts";
import { folderWith, read } from "../source/repository.ts";
import { belay } from "../support/cli.ts";
import { belayDocument, service, workload } from "../support/manifests.ts";
import { routesOf } from "../traffic/samples.ts";

async function said(stage: object, objects: object[], router = "gateway-api") {
  const policy = belayDocument("RolloutPolicy", "p", {
    targets: [{ name: "web" }],
    traffic: { router },
    stages: [stage],
  });
  const source = await read({ "web.yaml": workload("web:v1"), "rest.yaml": [policy, ...objects] });
  return validateRoutes(source).map((finding) => `${finding.severity}: ${formatFinding(finding)}`);
}

const START = "web.yaml:1: shop/Deployment/web cannot be released under the policy p:";

it("finds nothing when the routes can express every stage, or none is needed", async () => {
  expect(await said({ match: { method: "GET" } }, [service("web"), ...routesOf("gateway-api")])).toEqual([]);
  expect(await said({ weight: 5 }, [], "replicas")).toEqual([]);
});

it("warns of a missing Service or route", async () => {
  expect(await said({ weight: 5 }, [])).toEqual([
    expect.stringContaining(`warning: ${START} no Service selects its pods`),
  ]);
  expect(await said({ weight: 5 }, [service("web")])).toEqual([
    expect.stringContaining(`warning: ${START} the repository has no HTTPRoute or GRPCRoute`),
  ]);
});

it("reports an error for a stage that the route cannot express", async () => {
  expect(await said({ match: { method: "GET" } }, [service("web"), ...routesOf("gateway-api-grpc")])).toEqual([
    expect.stringContaining(`error: ${START} shop/GRPCRoute/web cannot match on a method`),
  ]);
});

it("is part of belay validate, as is what the router itself cannot do", async () => {
  const validate = (router: string, stage: object) => {
    const policy = belayDocument("RolloutPolicy", "p", { targets: [{}], traffic: { router }, stages: [stage] });
    const cwd = folderWith({ "a.yaml": [policy, workload("web:v1"), service("web"), ...routesOf("gateway-api-grpc")] });
    return belay(["validate"], { cwd });
  };
  expect(await validate("gateway-api", { match: { method: "GET" } })).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("shop/GRPCRoute/web cannot match on a method"),
  });
  expect(await validate("linkerd", { mirror: true })).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("router linkerd cannot mirror requests. Routers that can: gateway-api, istio, "),
  });
});
