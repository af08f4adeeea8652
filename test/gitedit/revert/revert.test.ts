import { describe, expect, test } from "vitest";
import { partialUndo } from "../../../src/gitedit/revert/partial-undo.ts";
import { minimizeEdits } from "../../../src/gitedit/revert/search.ts";
import { toYaml } from "../../../src/yaml/print.ts";
import { configMap, deployment } from "../../source/repository.ts";
import { secret, testSops } from "../../source/sops.ts";
import { revert, usingConfig } from "./attempt.ts";

const commented = (tag: string, replicas: number, note = "") => `# The shop's front.
apiVersion: apps/v1
kind: Deployment
metadata:   {name: web}

spec:
    replicas: ${replicas}   # sized for the sale
    template:
        spec:
            containers:
            -   name: web
                # Set by CI.
                image: 'shop/web:${tag}'${note}
`;

const web = (image: string) => deployment("web", image);

describe("plain manifests", () => {
  test("only the tag changes in a commented file: the other edits of that commit and later ones stay", async () => {
    const result = await revert({
      stable: { "web.yaml": commented("1.4.2", 2) },
      failed: { "web.yaml": commented("1.5.0", 3, " # new cart") },
      tip: { "web.yaml": commented("1.5.0", 4, " # new cart"), "new.yaml": configMap("new") },
    });
    expect(result).toMatchObject({ outcome: "proven", outsidePath: false, reads: 2 });
    expect(result.files).toEqual({ "web.yaml": commented("1.4.2", 4, " # new cart") });
  });

  test("a file that was renamed is edited where it now is", async () => {
    const result = await revert({
      stable: { "a.yaml": commented("1", 2) },
      failed: { "apps/b.yaml": commented("2", 2) },
    });
    expect(result.files).toEqual({ "apps/b.yaml": commented("1", 2) });
  });

  test("a deleted ConfigMap comes back alone, and an added one is removed with its file", async () => {
    const [old, added] = [configMap("old", { a: "1" }), configMap("added")];
    const result = await revert({
      stable: {
        "web.yaml": usingConfig(web("web:1"), old),
        "old.yaml": `# Mine.\n${toYaml(old)}---\n${toYaml(configMap("retired"))}`,
      },
      failed: { "web.yaml": usingConfig(web("web:1"), added), "added.yaml": added },
    });
    expect(result.files).toEqual({
      "web.yaml": toYaml(usingConfig(web("web:1"), old)),
      "old.yaml": `# Mine.\n${toYaml(old)}`,
      "added.yaml": null,
    });
  });

  test("items of a List are edited, restored and removed in place", async () => {
    const list = (config, other) => ({
      "all.yaml": {
        apiVersion: "v1",
        kind: "List",
        items: [config, usingConfig(web(config.metadata.name), config), configMap(other)],
      },
    });
    const result = await revert({ stable: list(configMap("old"), "a"), failed: list(configMap("new"), "b") });
    expect(result.files).toEqual({ "all.yaml": toYaml(list(configMap("old"), "b")["all.yaml"]) });
  });

  test("anchors are kept, and an alias outside the version keeps its value", async () => {
    const file = (label: string, containers: string) => ({
      "web.yaml": `apiVersion: apps/v1\nkind: Deployment\nspec:\n  template:\n    spec:\n      containers:\n${containers}metadata: {name: web, labels: {v: ${label}}}\n`,
    });
    const both = (tag: string) => `      - &main {name: a, image: &image ${tag}}\n      - {<<: *main, name: b}\n`;
    const result = await revert({ stable: file("*image", both("v1")), failed: file("*image", both("v2")) });
    expect(result.files).toEqual(file("v2", both("v1")));
  });

  test("a removed entry comes back with its comments", async () => {
    const file = (env: string) => ({ "web.yaml": commented("1", 2) + env.replace(/^(?=.)/gm, " ".repeat(16)) });
    const stable = file("env:\n- {name: A}\n# Needed by the cart.\n- name: B # on\n- {name: C}\n");
    const result = await revert({ stable, failed: file("env:\n- {name: A}\n- {name: C}\n") });
    expect(result.files).toEqual(stable);
  });

  test("the stable version is reached even when the base holds another", async () => {
    const at = (tag: string) => ({ "web.yaml": commented(tag, 2) });
    expect((await revert({ stable: at("1"), bases: [at("2")], failed: at("3") })).files).toEqual(at("1"));
  });

  test("a group is reverted together, each member from its own base", async () => {
    const at = (a: string, b: string) => ({ "all.yaml": [web(a), deployment("api", b)] });
    const story = { stable: at("w1", "a1"), bases: [at("w1", "a0"), at("w2", "a1")], failed: at("w2", "a2") };
    const { files } = await revert({ ...story, workloads: ["web", "api"] });
    expect(files["all.yaml"]).toBe(at("w1", "a1")["all.yaml"].map(toYaml).join("---\n"));
  });

  test("an edit through a symlink is made in its target, and is reported as outside the path", async () => {
    const at = (tag: string) => ({
      "prod/web.yaml": { link: "../shared/web.yaml" },
      "shared/web.yaml": commented(tag, 2),
    });
    const result = await revert({ stable: at("1"), failed: at("2"), path: "prod" });
    expect(result).toMatchObject({ outsidePath: true, files: { "shared/web.yaml": commented("1", 2) } });
  });
});

test("nothing is changed when the tip is stable already, is newer, or has an error", async () => {
  const story = { stable: { "web.yaml": web("v1") }, failed: { "web.yaml": web("v2") } };
  expect((await revert({ ...story, tip: story.stable })).outcome).toBe("already-stable");
  expect((await revert({ ...story, tip: { "web.yaml": web("v3") } })).outcome).toBe("overtaken");
  expect((await revert({ ...story, tip: { ...story.failed, "b.yaml": "[" } })).reason).toMatch(
    /^the branch has an error: b.yaml/,
  );
});

describe("encrypted files", () => {
  const db = (password: string) => secret("db", { password });
  const app = { "web.yaml": usingConfig(web("v1"), db("")) };

  test("are restored whole", async () => {
    const { ageKeyFile, yaml } = await testSops();
    const stable = { ...app, "db.yaml": await yaml(db("first")) };
    const result = await revert({ stable, failed: { ...app, "db.yaml": await yaml(db("second")) }, ageKeyFile });
    expect(result.files).toEqual({ "db.yaml": stable["db.yaml"] });
  });

  test("are left alone when that would undo another change in them", async () => {
    const { ageKeyFile, yaml } = await testSops();
    const at = async (value: string) => ({
      ...app,
      "db.yaml": await yaml([db(value), secret("mail", { token: value })]),
    });
    const result = await revert({ stable: await at("first"), failed: await at("second"), ageKeyFile });
    expect(result).toMatchObject({
      outcome: "unproven",
      reason: "it would also change stringData.token of default/Secret/mail",
    });
  });

  test("never have their values written in the clear", async () => {
    const { ageKeyFile, yaml } = await testSops();
    const stable = { ...app, "db.yaml": await yaml(db("first")) };
    const result = await revert({ stable, failed: { ...app, "db.yaml": db("second") }, ageKeyFile });
    expect(result.files).toEqual({ "db.yaml": stable["db.yaml"] });
  });
});

describe("separating edits", () => {
  test("each field, item, line and word is an edit of its own", () => {
    const before = { a: 1, list: [{ name: "x" }], text: "one\nimage: v1, size: 1\n" };
    const now = { list: [{ name: "y" }, { name: "x" }], text: "one\nimage: v2, size: 2\ntwo\n" };
    const ids: string[] = [];
    expect(partialUndo(now, before, (id) => ids.push(id) > 0, "")).toEqual(before);
    expect(ids.map((only) => partialUndo(now, before, (id) => id === only, ""))).toEqual([
      { ...now, list: [{ name: "x" }] },
      { ...now, text: "one\nimage: v1, size: 2\ntwo\n" },
      { ...now, text: "one\nimage: v2, size: 1\ntwo\n" },
      { ...now, text: "one\nimage: v2, size: 2\n" },
      { ...now, a: 1 },
    ]);
  });

  test("two needed edits are found among a thousand in few trials", async () => {
    let trials = 0;
    const edits = Array.from({ length: 1000 }, (_, index) => `e${index}`);
    const kept = await minimizeEdits(edits, async (some) => ++trials > 0 && some.has("e17") && some.has("e803"));
    expect([...kept]).toEqual(["e17", "e803"]);
    expect(trials).toBeLessThan(45);
  });
});
