import * as fc from "fast-check";
import { expect, it } from "vitest";
import { deepEqual } from "../../src/base/digest.ts";
import { validateSyncAnnotations } from "../../src/sync/annotations.ts";
import { differences, parsePath, without } from "../../src/sync/field-paths.ts";
import { configMap } from "../support/manifests.ts";
import { annotated } from "./rig.ts";

it("finds a difference exactly when two values differ", () => {
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom("a", "b", 1, null),
      fc.array(tie("value"), { maxLength: 2 }),
      fc.dictionary(fc.constantFrom("name", "x.y", "constructor"), tie("value")),
    ),
  }));
  const agrees = (a, b) => (differences(a, b).length === 0) === deepEqual(a, b);
  fc.assert(fc.property(value, value, agrees), { seed: 1, numRuns: 1000 });
});

it("names fields by paths that can be used to ignore them", () => {
  const object = (text) => ({ list: [{ name: "a.b", map: { "x/y": text } }], bare: [{ id: text }] });
  const paths = differences(object("1"), object("2")).map(({ path }) => path);
  expect(paths).toEqual(["bare[0].id", "list[a.b].map[x/y]"]);
  expect(without(object("1"), paths.map(parsePath))).toEqual({ list: [{ name: "a.b", map: {} }], bare: [{}] });
  expect(without({ hooks: [{ ca: 1 }, { ca: 2 }] }, [parsePath("hooks[*].ca")])).toEqual({ hooks: [{}, {}] });
});

it.each(["/spec/replicas", "spec..x", "metadata.name", "metadata.labels", "kind"])(
  "reports %s as a field that cannot be ignored",
  (path) => {
    const object = annotated(configMap("c", {}), { "belay/ignore-fields": `data.fine, ${path}` });
    expect(validateSyncAnnotations(object)).toMatchObject([{ message: expect.stringContaining(path) }]);
  },
);
