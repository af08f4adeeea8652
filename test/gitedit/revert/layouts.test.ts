import * as fc from "fast-check";
import { expect, test } from "vitest";
import { EditableFile } from "../../../src/gitedit/editor/editable-file.ts";
import { parseFile } from "../../../src/yaml/file.ts";
import { configMap } from "../../source/repository.ts";
import { layouts, write } from "../../yaml/layouts.ts";
import { revert } from "./attempt.ts";

const optional = (value) => fc.option(value, { nil: undefined, freq: 2 });
const word = fc.constantFrom("alpha", "beta", "yes", "1.10", "it's", "a: b", "é", "", "one\ntwo\n", "one\n\n  three\n");
const variables = fc.tuple(...["A", "B", "C"].map((name) => optional(word.map((value) => ({ name, value })))));

const versions = fc.record({
  image: fc.constantFrom("shop/web:1.4.2", "shop/web:1.5.0"),
  env: optional(variables.map((list) => list.filter(Boolean))),
  args: optional(fc.subarray(["serve", "--port=80", "--debug"])),
  memory: optional(fc.constantFrom("64Mi", "1Gi")),
  sidecar: fc.boolean(),
  config: optional(fc.record({ mode: word, motd: optional(word) })),
});

/** What the same commit, or a later one, may change without it being part of the version. */
const surroundings = fc.record({ replicas: fc.nat(9), team: optional(word), other: word });

function manifests({ image, env, args, memory, sidecar, config }, { replicas, team, other }) {
  const container = {
    args,
    name: "web",
    image,
    env,
    envFrom: config && [{ configMapRef: { name: "web" } }],
    resources: memory && { limits: { memory } },
  };
  const containers = sidecar ? [{ name: "proxy", image: "proxy:2" }, container] : [container];
  const web = {
    apiVersion: "apps/v1",
    kind: "Deployment",
    metadata: { name: "web", annotations: team === undefined ? undefined : { team } },
    spec: { replicas, template: { spec: { containers } } },
  };
  return JSON.parse(
    JSON.stringify([web, ...(config ? [configMap("web", config)] : []), configMap("other", { other })]),
  );
}

test("a revert gives, byte for byte, the file as it would be had only the other changes been made", async () => {
  await fc.assert(
    fc.asyncProperty(
      layouts,
      versions,
      versions,
      surroundings,
      surroundings,
      async (layout, good, bad, before, after) => {
        fc.pre(JSON.stringify(manifests(good, after)) !== JSON.stringify(manifests(bad, after)));
        const file = (version, around) => ({ "shop.yaml": write(manifests(version, around), layout) });
        const result = await revert({ stable: file(good, before), failed: file(bad, after) });
        expect(result.reason).toBeUndefined();
        const wanted = file(good, after)["shop.yaml"];
        expect(result.changes.get("shop.yaml")?.toString("latin1")).toBe(wanted.toString("latin1"));
        expect(result.reads).toBeLessThanOrEqual(3);
      },
    ),
    { seed: 52, numRuns: 80 },
  );
});

const { value: values } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(word, fc.string({ unit: "binary", maxLength: 4 }), fc.nat(3), fc.constantFrom(null, true)),
    tie("list"),
    tie("mapping"),
  ),
  list: fc.array(tie("value"), { maxLength: 3 }),
  mapping: fc.dictionary(fc.constantFrom("name", "a", "b", "c"), tie("value"), { maxKeys: 3, noNullPrototype: true }),
}));

test("any document can be rewritten to any value, with any other document as the original", () => {
  const printable = values.filter((value) => !/[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]/.test(JSON.stringify(value)));
  fc.assert(
    fc.property(layouts, layouts, printable, values, printable, (layout, other, from, to, earlier) => {
      const editable = EditableFile.open(write([{ first: 1 }, { root: from, last: 1 }], layout));
      const original = EditableFile.open(write([{ root: earlier, last: 1 }], other))?.documents[0];
      const bytes = editable?.withDocumentValue(1, { value: { root: to, last: 1 }, original })?.bytes() as Buffer;
      expect(parseFile("a", bytes).documents.map(({ value }) => value)).toEqual([{ first: 1 }, { root: to, last: 1 }]);
      expect(EditableFile.open(bytes)?.documents[1].source.isJson).toBe(layout.json !== undefined);
    }),
    { seed: 11, numRuns: 200 },
  );
});
