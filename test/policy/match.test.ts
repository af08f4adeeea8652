import { expect, test } from "vitest";
import { deployment, policy, read } from "../source/repository.ts";

async function match(policies: object[], metadata: object = {}, kind = "Deployment") {
  const web = { ...deployment("web", "web:1", { namespace: "shop", labels: { tier: "front" }, ...metadata }), kind };
  const { policies: matched, said } = await read({ "p.yaml": policies, "web.yaml": web });
  return { name: [...matched.values()][0]?.name, said };
}

const targeting = (name: string, target: object, metadata = {}) => policy(name, { targets: [target] }, metadata);

test("the most specific target wins: name, labels, namespace, kind", async () => {
  const ranked = [
    targeting("name", { name: "web" }),
    targeting("labels", { labels: { tier: "front" } }),
    targeting("namespace", { namespace: "shop" }),
    targeting("kind", { kind: "Deployment" }),
    targeting("local", {}, { namespace: "shop" }),
    targeting("any", {}),
  ];
  for (const [index, { metadata }] of ranked.entries()) {
    expect(await match(ranked.slice(index).reverse())).toEqual({ name: metadata.name, said: [] });
  }
});

test("the annotation wins over targets, and must name a policy", async () => {
  const policies = [targeting("exact", { name: "web" }), targeting("careful", {})];
  expect((await match(policies, { annotations: { "belay/policy": "careful" } })).name).toBe("careful");
  expect((await match(policies, { annotations: { "belay/policy": "carefull" } })).said).toEqual([
    'error: web.yaml:1: shop/Deployment/web asks for the policy "carefull", which does not exist. Did you mean "careful"?',
  ]);
});

test("a tie is an error that names both policies", async () => {
  const { said } = await match([targeting("a", { name: "web" }), targeting("b", { name: "web" })]);
  expect(said).toEqual([expect.stringContaining("is selected equally by a (p.yaml:1) and b (p.yaml:9)")]);
});

test("all keys of a target must match, and one that matches nothing is a warning", async () => {
  expect(await match([targeting("a", { name: "web", namespace: "other" })])).toEqual({
    name: undefined,
    said: [expect.stringMatching(/^warning: p.yaml:7: spec.targets\[0\]: matches no workload/)],
  });
});

test("a policy that does not fit the workload's kind is an error", async () => {
  const { said } = await match([policy("a", { targets: [{}], strategy: "blue-green" })], {}, "StatefulSet");
  expect(said).toEqual([expect.stringMatching(/^error: web.yaml:1: shop\/StatefulSet\/web cannot use the policy a/)]);
});

test.each(["deployment", "DEPLOYMENT"])("a target's kind may be written as %s", async (kind) => {
  expect(await match([targeting("a", { kind, name: "web" })])).toEqual({ name: "a", said: [] });
  expect((await match([targeting("a", { kind, name: "web" })], {}, "DaemonSet")).name).toBeUndefined();
});

test("a policy that matches nothing is still listed", async () => {
  const { policyDocuments } = await read({ "p.yaml": targeting("a", { name: "gone" }) });
  expect([...policyDocuments]).toEqual([["a", { file: "p.yaml", line: 1 }]]);
});
