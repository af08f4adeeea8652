import type { KubeObject } from "../../base/object.ts";
import type { Source, SourceUnit } from "../../source/port.ts";
import type { InventoryEntry } from "./entry.ts";
import type { Inventory } from "./inventory.ts";

type UnitLabels = Pick<InventoryEntry, "unit" | "outlivesUnit" | "keptWith">;

/** A unit's document is one of its parent's objects, so a parent that would delete no object does not delete the unit. */
export function labelsOf(unit: SourceUnit | undefined, units: Source["units"]): UnitLabels {
  if (!unit) return { unit: undefined, outlivesUnit: undefined, keptWith: undefined };
  const parent = units?.get(unit.parent ?? "");
  const isKeptByParent = parent !== undefined && (!parent.prune || parent.sync !== "automatic");
  if (!unit.prune || unit.keepOnRemoval || unit.sync === "suspended" || isKeptByParent)
    return { unit: unit.id, outlivesUnit: true, keptWith: undefined };
  const above = labelsOf(parent, units);
  return { unit: unit.id, outlivesUnit: undefined, keptWith: above.outlivesUnit ? above.unit : above.keptWith };
}

/** Notes each object's unit in its inventory entry, since git no longer says once the object has been removed. */
export class UnitLabeller {
  readonly #inventory: Inventory;
  readonly #keyInCluster: (declared: KubeObject) => string;
  /** Undefined until the first call, because an earlier process may have left labels. */
  #hasLabels: boolean | undefined;

  constructor(inventory: Inventory, keyInCluster: (declared: KubeObject) => string) {
    this.#inventory = inventory;
    this.#keyInCluster = keyInCluster;
  }

  label({ objects, units }: Source): void {
    const { entries } = this.#inventory;
    this.#hasLabels ??= [...entries.values()].some(({ unit }) => unit !== undefined);
    if (!units && !this.#hasLabels) return;
    this.#hasLabels = units !== undefined;
    objects.forEach(({ object, unit: id }, declaredKey) => {
      const key = entries.has(declaredKey) ? declaredKey : this.#keyInCluster(object);
      const entry = entries.get(key);
      const labels = labelsOf(units?.get(id ?? ""), units);
      const { unit, outlivesUnit, keptWith } = labels;
      if (entry && (entry.unit !== unit || entry.outlivesUnit !== outlivesUnit || entry.keptWith !== keptWith))
        this.#inventory.set(key, { ...entry, ...labels });
    });
  }
}
