// Holds a Kustomization or a HelmRelease to the limits that flags put on Flux's controllers, so that it can do no more
// under Belay than under Flux.
import { describeRef, type KubeObject, refOf } from "../../base/object.ts";
import { fieldsOf, itemsOf, scalarsOf, type ValuePath, valueAt } from "../../base/value.ts";
import type { ForeignDocument } from "../../source/port.ts";
import type { InterpretContext, InterpretedUnit, ObjectsOfKind } from "../../source/units/port.ts";
import { UnitConversion } from "../unit-conversion.ts";
import { BOOTSTRAP } from "./sources.ts";

/** One controller, as a Deployment runs it or a FluxInstance of the Flux Operator describes it. */
interface Controller {
  /** For messages. */
  name: string;
  namespace: string | undefined;
  flags: ReadonlyMap<string, string>;
}

const FLAG =
  /--(default-service-account|no-cross-namespace-refs|watch-all-namespaces)(?:=["']?([\w.-]*)| +(\w[\w.-]*))?/g;
const SOURCE_FIELDS: ValuePath[] = [
  ["spec", "sourceRef"],
  ["spec", "chartRef"],
  ["spec", "chart", "spec", "sourceRef"],
];

/** A flag that is given twice has its last value. */
function flagsIn(words: readonly unknown[]): Map<string, string> {
  const matches = [...words.join(" ").matchAll(FLAG)];
  return new Map(matches.map(([, name = "", joined, separate]) => [name, joined ?? separate ?? "true"]));
}

const isOn = (value: string | undefined): boolean => /^(1|t|true)$/i.test(value ?? "");

function flagsOfDeployment({ spec }: KubeObject): Map<string, string> {
  const containers = itemsOf(valueAt(spec, ["template", "spec", "containers"])).map(fieldsOf);
  return flagsIn(containers.flatMap(({ command, args }) => [...itemsOf(command), ...itemsOf(args)]));
}

/** Its patches are searched as text, whichever controller they are for. */
function flagsOfInstance({ spec }: KubeObject): Map<string, string> {
  const { multitenant, tenantDefaultServiceAccount = "default" } = fieldsOf(valueAt(spec, ["cluster"]));
  const lockdown = ["--no-cross-namespace-refs", `--default-service-account=${tenantDefaultServiceAccount}`];
  const patches = [...scalarsOf(valueAt(spec, ["kustomize", "patches"]))].map(([text]) => text);
  return flagsIn([...(multitenant === true ? lockdown : []), ...patches]);
}

/** A shard's Deployment has the controller's name with a suffix. */
function findControllers(program: string, objectsOf: ObjectsOfKind, live: readonly KubeObject[]): Controller[] {
  const describe = (object: KubeObject, flags: Controller["flags"], place = ""): Controller => ({
    name: `${describeRef(refOf(object))}${place}`,
    namespace: object.metadata.namespace,
    flags,
  });
  const declared = objectsOf("Deployment").filter(({ metadata }) => metadata.name.startsWith(program));
  return [
    ...declared.map((one) => describe(one, flagsOfDeployment(one))),
    ...objectsOf("FluxInstance").map((one) => describe(one, flagsOfInstance(one))),
    ...live.map((one) => describe(one, flagsOfDeployment(one), " in the cluster")),
  ];
}

function reportLimits(unit: UnitConversion, { name, flags }: Controller): void {
  const account = flags.get("default-service-account");
  if (account && !unit.has("spec", "serviceAccountName")) {
    unit.report(
      "error",
      ["spec"],
      `cannot be honoured: ${name} has --default-service-account, so Flux applies it with the rights of ${unit.namespace}/${account}`,
      "Run another Belay for it, with those rights and its own --path, or remove that flag.",
    );
  }
  for (const path of isOn(flags.get("no-cross-namespace-refs")) ? SOURCE_FIELDS : []) {
    if ((valueAt(unit.from.value, [...path, "namespace"]) || unit.namespace) === unit.namespace) continue;
    const message = `names another namespace, which ${name} forbids with --no-cross-namespace-refs`;
    unit.report("error", path, message, `Use a source in ${unit.namespace}.`);
  }
}

/** The controllers may be anywhere in the commit, so they are looked for once all is read. The cluster's count too. */
export async function lockdownCheck(
  document: ForeignDocument,
  context: InterpretContext,
): Promise<InterpretedUnit["verify"]> {
  const program = fieldsOf(document.value).kind === "HelmRelease" ? "helm-controller" : "kustomize-controller";
  const live = await context.findLive({
    apiVersion: "apps/v1",
    kind: "Deployment",
    namespace: BOOTSTRAP,
    name: program,
  });
  return (_, objectsOf) => {
    const unit = new UnitConversion(document);
    const all = findControllers(program, objectsOf, live?.objects ?? []);
    const watching = all.filter(
      ({ namespace, flags }) => namespace === unit.namespace || isOn(flags.get("watch-all-namespaces") ?? "true"),
    );
    if (all[0] && watching.length === 0) {
      const message = `is ignored by Flux, since ${all[0].name} has --watch-all-namespaces=false`;
      unit.report("error", ["metadata", "namespace"], message, `Move it to ${all[0].namespace}, or remove it.`);
    }
    for (const controller of watching) if (unit.findings.length === 0) reportLimits(unit, controller);
    return unit.findings;
  };
}
