import { expect, it } from "vitest";
import { compareWithCommit } from "../../src/plan/against-commit.ts";
import { isEmptyPlan, planOf } from "../../src/plan/plan.ts";
import { planText } from "../../src/plan/print.ts";
import { configMap, deployment, type Files, policy, read } from "../source/repository.ts";
import { include } from "../source/units/documents.ts";

async function planFor(spec: object, changed: Files) {
  const files = {
    "cluster/all.yaml": [include("app", spec), configMap("loose"), policy("web", { targets: [{ name: "web" }] })],
    "app/a.yaml": [deployment("web", "web:1"), configMap("old")],
  };
  const [base, next] = [
    await read(files, { path: "cluster" }),
    await read({ ...files, ...changed }, { path: "cluster" }),
  ];
  return planOf(next, compareWithCommit(next, base));
}

const actionsOf = ({ changes }) => changes.map(({ action, object }) => `${action} ${object}`);

it.each([
  [{ suspend: true }, "default/Include/app: it is suspended."],
  [{ sync: "manual" }, "Run belay sync default/Include/app."],
])("sets apart what would wait for a person in an Include with %j", async (spec, text) => {
  const plan = await planFor(spec, { "app/a.yaml": deployment("web", "web:2"), "cluster/new.yaml": configMap("new") });
  expect([actionsOf(plan), plan.releases]).toEqual([["create default/ConfigMap/new"], []]);
  expect(plan.paused.map(actionsOf)).toEqual([["update default/Deployment/web", "delete default/ConfigMap/old"]]);
  expect(plan.paused[0].releases).toMatchObject([{ to: ["web:2"] }]);
  expect(planText(plan)).toContain(text);
  expect(planText(plan)).toContain("1 to create, 2 waiting for a person");
  expect(isEmptyPlan(await planFor(spec, {}))).toBe(true);
});

it("shows no deletion for an Include that cannot be read, or that does not prune", async () => {
  const broken = await planFor({}, { "app/a.yaml": "a: [" });
  expect([broken.changes, broken.held, broken.refused]).toMatchObject([[], [], [{ object: "default/Include/app" }]]);
  const kept = await planFor({ prune: false }, { "app/a.yaml": deployment("web", "web:1") });
  expect(actionsOf(kept)).toEqual(["disown default/ConfigMap/old"]);
});
