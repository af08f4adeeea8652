import { expect, test } from "vitest";
import { configMap, deployment, folderWith, policy } from "../source/repository.ts";
import { secret, testSops } from "../source/sops.ts";
import { belay } from "../support/cli.ts";

test("validate passes the sample repository", async () => {
  const { code, stdout } = await belay(["validate", "samples/repo", "--strict"]);
  expect(stdout).toMatch(/with a policy: 0 errors, 0 warnings\n$/);
  expect(code).toBe(0);
});

test("validate reports every problem and fails", async () => {
  const cwd = folderWith({ "a.yaml": "a: [", "b.yaml": "kind: Pod\nmetadata: {name: b}", "c.yaml": configMap("c") });
  const { code, stdout } = await belay(["validate"], { cwd });
  expect(stdout.split("\n").map((line) => line.split(": ", 2).join(": "))).toEqual([
    "error: a.yaml:1",
    "error: b.yaml:1",
    "1 object, 0 workloads with a policy: 2 errors, 0 warnings",
    "",
  ]);
  expect(code).toBe(1);
  expect(JSON.parse((await belay(["validate", "-o", "json"], { cwd })).stdout)).toMatchObject({
    valid: false,
    findings: [{ severity: "error", at: { file: "a.yaml", line: 1 } }, {}],
  });
});

test("a warning fails only with --strict, and a missing folder is wrong usage", async () => {
  const cwd = folderWith({ "a.yaml": [deployment("web"), policy("p", { targets: [{ name: "wbe" }] })] });
  expect((await belay(["validate"], { cwd })).code).toBe(0);
  expect((await belay(["validate", "--strict"], { cwd })).code).toBe(1);
  expect((await belay(["validate", "missing"], { cwd })).code).toBe(2);
});

test("render prints the objects in apply order, adding nothing", async () => {
  const namespace = { apiVersion: "v1", kind: "Namespace", metadata: { name: "shop" } };
  const cwd = folderWith({ "a.yaml": [deployment("web"), policy("p", { targets: [{}] }), namespace] });
  expect(JSON.parse((await belay(["render", "-o", "json"], { cwd })).stdout)).toEqual([namespace, deployment("web")]);
  expect((await belay(["render"], { cwd })).stdout).toMatch(
    /^apiVersion: v1\nkind: Namespace\n.*\n---\napiVersion: apps/s,
  );
});

test("render prints no objects when some could not be read", async () => {
  const result = await belay(["render", folderWith({ "a.yaml": configMap("a"), "b.yaml": "[" })]);
  expect(result).toMatchObject({ code: 1, stdout: "", stderr: expect.stringContaining("error: b.yaml:1") });
});

test("render shows no Secret's value and nothing that was decrypted", async () => {
  const { ageKeyFile, yaml } = await testSops();
  const exported = secret("exported", { password: "hunter2" });
  exported.metadata.annotations = { "kubectl.kubernetes.io/last-applied-configuration": JSON.stringify(exported) };
  const cwd = folderWith({
    "a.yaml": { ...exported, stringdata: { slip: "hunter2" } },
    "b.yaml": await yaml(configMap("c", { url: "hunter2" })),
  });
  const { stdout } = await belay(["render", "--age-key-file", ageKeyFile], { cwd });
  expect(stdout).not.toContain("hunter2");
  expect(stdout).toContain('password: "***"');
  expect(stdout).toContain('url: "***"');
});
