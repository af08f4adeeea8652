import * as fc from "fast-check";
import { expect, test } from "vitest";
import { changedKeys, withOverrides } from "../../src/base/overlay-map.ts";

test("an overlay map reads like a copy, and changedKeys finds the differences between any two", () => {
  const start = new Map(Array.from({ length: 400 }, (_, index) => [`k${index}`, { n: 0 }]));
  const maps: [shared: ReadonlyMap<string, object>, copy: Map<string, object>][] = [[start, start]];
  const step = fc.tuple(fc.array(fc.nat(400), { maxLength: 40, size: "max" }), fc.nat());
  for (const [indexes, earlier] of fc.sample(step, { seed: 2, numRuns: 60 })) {
    const edits = indexes.map((index) => [`k${index}`, { n: maps.length }] as const);
    const [shared, copy] = [withOverrides(maps.at(-1)[0], edits), new Map([...maps.at(-1)[1], ...edits])];
    const visited = [];
    shared.forEach((value, key) => void visited.push([key, value]));
    const byKey = [...shared.keys()].map((key) => [key, shared.get(key)]);
    const readings = [[...shared], visited, byKey].map((entries) => JSON.stringify(entries));
    expect(new Set(readings)).toEqual(new Set([JSON.stringify([...copy])]));

    const [oldShared, oldCopy] = maps[earlier % maps.length];
    const differing = [...copy.keys()].filter((key) => copy.get(key) !== oldCopy.get(key));
    expect(changedKeys(oldShared, shared)?.sort()).toEqual(copy.size === oldCopy.size ? differing.sort() : undefined);
    maps.push([shared, copy]);
  }
  expect(changedKeys(start, new Map([...start].reverse()))).toBeUndefined();
});
