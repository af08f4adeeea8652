// A version may read a Secret that is not in git, because an operator makes it from a resource that is. A revert that
// changes which Secrets the pods read must change those resources too.
import { groupOf, type KubeObject, keyOf } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import { templateOf } from "../../base/pod-template.ts";
import { scalarsOf } from "../../base/value.ts";
import type { Source } from "../../source/port.ts";
import { needsOf, productsOf } from "../../sync/prune/producers.ts";

type ExpectedObjects = ReadonlyMap<string, KubeObject | null>;

function objectsOf({ objects }: Source): KubeObject[] {
  return [...objects.values()].map(({ object }) => object);
}

function referencedKeys(workload: KubeObject | null | undefined): string[] {
  return workload ? referencesOf(templateOf(workload), workload.metadata.namespace).map(({ key }) => key) : [];
}

/** For a kind that Belay does not know: operators name what they make after the resource, or as its spec says. */
function mayProduce(resource: KubeObject, key: string): boolean {
  const [, , namespace, name = ""] = key.split("/");
  const group = groupOf(resource.apiVersion);
  if (resource.metadata.namespace !== namespace || !group.includes(".") || group.endsWith(".k8s.io")) return false;
  if (`${name}-`.startsWith(`${resource.metadata.name}-`)) return true;
  return [...scalarsOf(resource.spec)].some(([value]) => value === name);
}

/**
 * Returns the resources to restore because the restored workloads need their Secrets, and as null those that only the
 * failed version needed. `expected` are the revert's other changes. A base is read only if such a Secret is involved.
 */
export async function producerChanges(
  expected: ExpectedObjects,
  tip: Source,
  bases: readonly { source(): Promise<Source> }[],
): Promise<ExpectedObjects> {
  const restored = [...expected.values()].flatMap(referencedKeys);
  const failed = [...expected.keys()].flatMap((key) => referencedKeys(tip.objects.get(key)?.object));
  const isOutsideGit = (key: string): boolean => !tip.objects.has(key) && !expected.get(key);
  const regained = restored.filter((key) => !failed.includes(key) && isOutsideGit(key));
  const dropped = failed.filter((key) => !restored.includes(key) && isOutsideGit(key));
  const changes = new Map<string, KubeObject | null>();
  if (regained.length + dropped.length === 0 || bases.length === 0) return changes;

  const atTip = objectsOf(tip);
  const others = atTip.filter((object) => !expected.has(keyOf(object)));
  const stillNeeded = new Set([
    ...restored,
    ...others.flatMap((object) => [...needsOf(object), ...referencedKeys(object)]),
  ]);
  const sources = await Promise.all(bases.map((base) => base.source()));
  for (const object of atTip) {
    const products = productsOf(object);
    const isOnlyForFailed =
      products.length > 0 && products.every((key) => dropped.includes(key) && !stillNeeded.has(key));
    if (isOnlyForFailed && !sources.some(({ objects }) => objects.has(keyOf(object)))) changes.set(keyOf(object), null);
  }
  const produced = new Set(atTip.flatMap(productsOf));
  const former = sources.flatMap(objectsOf);
  for (const key of regained.filter((one) => !produced.has(one))) {
    const known = former.find((object) => productsOf(object).includes(key));
    const guessed = former.filter((object) => !tip.objects.has(keyOf(object)) && mayProduce(object, key));
    for (const object of known ? [known] : guessed) {
      // A resource that the failed version pointed at another Secret stays as it is if something else needs that one.
      const now = tip.objects.get(keyOf(object))?.object;
      const lost = now ? productsOf(now).filter((product) => !productsOf(object).includes(product)) : [];
      if (!lost.some((product) => stillNeeded.has(product))) changes.set(keyOf(object), object);
    }
  }
  return changes;
}
