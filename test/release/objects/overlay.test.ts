import { expect, it } from "vitest";
import { imagesOf, templateOf } from "../../../src/base/pod-template.ts";
import { newRecord } from "../../../src/release/machine/apply-spec.ts";
import { versionOf } from "../../../src/release/model/version.ts";
import { applyOverlay } from "../../../src/release/objects/overlay.ts";
import { workload } from "../../support/manifests.ts";

it.each([
  ["has left git keeps stable's version, in case the previous commit is still being synced", true, "web:v1"],
  ["has only lost its policy is applied as git says", false, "web:v2"],
])("a workload that %s", (_, removedFromGit, image) => {
  const [stable, version] = ["web:v1", "web:v2"].map((each) =>
    versionOf(workload(each), () => undefined, Buffer.alloc(1)),
  );
  const record = newRecord(
    "stream",
    { workload: workload("web:v2"), version, unmanaged: true, removedFromGit },
    stable,
  );
  expect(imagesOf(templateOf(applyOverlay(workload("web:v2"), [record])))).toEqual([image]);
});
