// The fields that a Kustomization and a HelmRelease share.
import type { ValuePath } from "../../base/value.ts";
import { toYaml } from "../../yaml/print.ts";
import { fromJsonPointer } from "../field-paths.ts";
import type { UnitConversion } from "../unit-conversion.ts";
import type { HelmReleaseSpec, IgnoreRules, KustomizationSpec, PatchFields } from "./schema.ts";
import { BOOTSTRAP } from "./sources.ts";

/** Naming one of these gives the same rights as naming no account does without --default-service-account. */
const CONTROLLER_ACCOUNTS = ["kustomize-controller", "helm-controller"];

export function convertCommonFields(unit: UnitConversion, spec: KustomizationSpec | HelmReleaseSpec): void {
  const ownInstance = "Run another Belay for it, with those rights and its own --path";
  if (unit.namespace === BOOTSTRAP && CONTROLLER_ACCOUNTS.includes(String(spec.serviceAccountName))) {
    unit.passOver(["spec"], ["serviceAccountName"], "Belay takes the place of the controller whose account it names");
  } else {
    const reason = "Belay would apply the objects with its own rights";
    unit.refuse(["spec", "serviceAccountName"], reason, `${ownInstance}, or remove the field.`);
  }
  unit.refuse(["spec", "kubeConfig"], "one Belay serves one cluster", "Run another Belay in that cluster.");
  unit.passOver(
    ["spec"],
    ["interval", "retryInterval"],
    "Belay applies each commit when it arrives, and retries by itself",
  );
  unit.passOver(["spec"], ["timeout"], "Belay keeps waiting, and its status says what for");
  const remedy = "If a kind has no Ready condition, annotate its objects with belay/ready-when.";
  unit.warn(["spec", "healthCheckExprs"], "Belay judges health by an object's conditions", remedy);
  for (const index of spec.dependsOn.keys()) {
    unit.warn(["spec", "dependsOn", index, "readyExpr"], "Belay waits until the dependency is ready");
  }
  // The bootstrap Kustomization stands for the folder of --path, and may not be in git.
  const isBootstrap = ({ name, namespace = unit.namespace }: { name: string; namespace?: string }): boolean =>
    unit.kind === "Kustomization" && name === BOOTSTRAP && namespace === BOOTSTRAP;
  const dependsOn = spec.dependsOn
    .filter((one) => !isBootstrap(one))
    .map(({ name, namespace }) => ({ name, namespace }));
  unit.convertMarks();
  unit.set("dependsOn", dependsOn, "spec", "dependsOn");
  unit.set("targetNamespace", spec.targetNamespace, "spec", "targetNamespace");
  unit.set("commonMetadata", spec.commonMetadata, "spec", "commonMetadata");
}

/** Also takes the two fields of older API versions, which hold a patch as an object. */
export function patchesOf({ patches, patchesStrategicMerge, patchesJson6902 }: PatchFields): object[] {
  return [
    ...patchesStrategicMerge.map((patch) => ({ patch: toYaml(patch) })),
    ...patches,
    ...patchesJson6902.map(({ patch, target }) => ({ patch: toYaml(patch), target })),
  ];
}

export function convertIgnoreRules(unit: UnitConversion, rules: IgnoreRules | undefined, path: ValuePath): void {
  const converted = (rules ?? []).flatMap(({ paths, target }, index) => {
    const fields = paths.flatMap((pointer, at) => {
      const field = fromJsonPointer(pointer);
      const remedy = "Name single fields, or annotate the object with belay/drift: ignore.";
      if (!field)
        unit.report("warning", [...path, index, "paths", at], "has no effect: Belay cannot ignore that field", remedy);
      return field ?? [];
    });
    return fields.length > 0 ? { target, fields } : [];
  });
  unit.set("ignoreDifferences", converted, ...path);
}
