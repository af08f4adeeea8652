import { describe, expect, it } from "vitest";
import { parseWorkloadRecord } from "../../../src/release/model/parse-record.ts";
import { oldRecord, oldRelease } from "./format-1.ts";

function storedRecord() {
  return JSON.parse(JSON.stringify(parseWorkloadRecord(oldRecord({ release: oldRelease({ phase: "staging" }) }), 1)));
}

it("returns a sound record itself, and copies no Kubernetes object when it migrates one", () => {
  const [current, old] = [storedRecord(), oldRecord()];
  expect(parseWorkloadRecord(current, 2)).toBe(current);
  expect(parseWorkloadRecord(old, 1).stable.config[0]).toBe(old.stable.config[0]);
});

it("accepts a manifest that the API server would reject, since git may hold one", () => {
  const record = storedRecord();
  Object.assign(record.spec.version, { template: "not a template", selector: null });
  expect(parseWorkloadRecord(record, 2)).toBe(record);
});

describe("a damaged record", () => {
  it.each([
    ["sequence", (record) => delete record.sequence],
    ["stable.config.0", (record) => delete record.stable.config[0].metadata],
    ["release.kind", (record) => Object.assign(record.release, { kind: "sideways" })],
    ["release.phase.name", (record) => Object.assign(record.release, { kind: "recovery" })],
    ["release.phase.ending", (record) => Object.assign(record.release.phase, { name: "restoring" })],
    ["release.phase.timers.podsReady", (record) => Object.assign(record.release.phase.timers, { podsReady: "soon" })],
    ["release.desired.newPods", (record) => Object.assign(record.release.desired, { newPods: null })],
  ])("is reported with its workload and the field %s", (field, damage) => {
    const record = storedRecord();
    damage(record);
    expect(() => parseWorkloadRecord(record, 2)).toThrow(
      `the record of shop/Deployment/web is damaged: its field ${field} is not valid`,
    );
  });

  it.each([[null], ["text"], [[]], [{ declared: 1, earlier: 2, release: { timers: 3 } }]])(
    "that holds %j is reported in either format",
    (value) => {
      for (const format of [1, 2])
        expect(() => parseWorkloadRecord(value, format)).toThrow("a workload's record is damaged");
    },
  );

  it.each([
    (record) => Object.assign(record.stable, { config: "secret-of-v1" }),
    (record) => Object.assign(record.release, { kind: "secret-of-v1" }),
    (record) => Object.assign(record.release.desired, { workload: "secret-of-v1" }),
  ])("is reported without the value, which could be a secret (%#)", (damage) => {
    const record = storedRecord();
    damage(record);
    expect(() => parseWorkloadRecord(record, 2)).toThrow(/^(?!.*secret-of).* is damaged/);
  });
});
