import { createHash } from "node:crypto";
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { type ObjectStore, TreeStore } from "../../src/git/trees.ts";
import { fileChanges } from "./remote.ts";

test("files that are listed from an earlier tree's are those of a whole listing", async () => {
  const objects = new Map<string, Buffer>();
  const store: ObjectStore = {
    read: async (ids) => ids.map((id) => objects.get(id)),
    async write(type, bytes) {
      const id = createHash("sha1").update(type).update(bytes).digest("hex");
      objects.set(id, bytes);
      return id;
    },
  };
  const paths = ["a", "b/a", "b/b", "c/a", "c/b", "c/d/é"];
  const edit = fc.tuple(fc.constantFrom(...paths), fc.constantFrom("1", "2", "3", "4", "5", null));
  const roots = [
    await new TreeStore().change(undefined, fileChanges(Object.fromEntries(paths.map((path) => [path, "1"]))), store),
  ];
  const following = new TreeStore();
  for (const [edits, back] of fc.sample(fc.tuple(fc.array(edit, { maxLength: 3 }), fc.nat(2)), {
    seed: 4,
    numRuns: 300,
  })) {
    const root = await new TreeStore().change(
      roots.at(-1 - back) ?? roots[0],
      fileChanges(Object.fromEntries(edits)),
      store,
    );
    expect([...(await following.files(root, store))]).toEqual([...(await new TreeStore().files(root, store))]);
    roots.push(root);
  }
});
