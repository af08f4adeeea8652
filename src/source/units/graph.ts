// Links the units of a commit: what each waits for, and which of them give their objects.
import { describeRef, type KubeObject, type ObjectRef, refOf } from "../../base/object.ts";
import { type Finding, formatFinding, type SourceLocation } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { fieldsOf, type ValuePath } from "../../base/value.ts";
import { placeOf } from "../../yaml/file.ts";
import type { BatchContents } from "../contents.ts";
import { API_VERSION } from "../documents/documents.ts";
import type { Source, SourceUnit } from "../port.ts";
import { type DocumentBatch, errorAt } from "../renderers/batch.ts";
import { failureOf, lineageOf, originIn, type UnitDraft, type UnitHost, unitKey } from "./draft.ts";
import type { ObjectsOfKind } from "./port.ts";
import { localFolderOf } from "./root-files.ts";

const BUILT_IN_NAMESPACE = /^(default|kube-system|kube-public|kube-node-lease)$/;

function placeIn({ document, at }: UnitDraft, ...path: ValuePath): SourceLocation {
  return document ? placeOf(document.document, ["spec", ...path]) : at;
}

/** A failed unit is known, but the units that it declares are not. */
const isKnown = ({ parent }: UnitDraft): boolean => ![...lineageOf(parent)].some(failureOf);
const givesObjects = (draft: UnitDraft): boolean => isKnown(draft) && !failureOf(draft);

function namespaceBatchOf(draft: UnitDraft): DocumentBatch[] {
  const { targetNamespace, defaultNamespace } = fieldsOf(draft.document?.spec);
  const name = targetNamespace ?? defaultNamespace ?? draft.ref.namespace;
  if (!draft.spec.createNamespace || BUILT_IN_NAMESPACE.test(String(name))) return [];
  const { labels, annotations } = draft.spec.namespaceMetadata ?? {};
  const metadata = { name, ...(labels && { labels }), annotations: { ...annotations, "belay/prune": "false" } };
  const documents = [{ value: { apiVersion: "v1", kind: "Namespace", metadata }, at: draft.at, isFallback: true }];
  return [{ documents, findings: [], unit: draft.id, origin: originIn(draft, undefined, []) }];
}

/** The unit's objects, and the documents in it that Belay acts on itself. */
function declaredBy(draft: UnitDraft, host: UnitHost): ObjectRef[] {
  return draft.batches
    .map(host.contentsOf)
    .flatMap(({ entries, foreign, interpreted, belayDocuments }) => [
      ...entries.map(({ declared }) => refOf(declared.object)),
      ...[...foreign, ...interpreted].map(({ value, namespace }) => ({ ...refOf(value as KubeObject), namespace })),
      ...belayDocuments.map(({ kind, namespace, name }) => ({ apiVersion: API_VERSION, kind, namespace, name })),
    ])
    .concat(
      namespaceBatchOf(draft).flatMap(({ documents }) => documents.map(({ value }) => refOf(value as KubeObject))),
    );
}

function objectsOfKindIn(batches: readonly DocumentBatch[], host: UnitHost): ObjectsOfKind {
  const known = new Map<string, KubeObject[]>();
  const all = (): KubeObject[] =>
    batches.flatMap((batch) => host.contentsOf(batch).entries.map(({ declared }) => declared.object));
  return (kind) => {
    const objects = known.get(kind) ?? all().filter((object) => object.kind === kind);
    known.set(kind, objects);
    return objects;
  };
}

function syncOf(draft: UnitDraft): SourceUnit["sync"] {
  const specs = [...lineageOf(draft)].map(({ spec }) => spec);
  if (specs.some(({ suspend }) => suspend)) return "suspended";
  return specs.some(({ sync }) => sync === "manual") ? "manual" : "automatic";
}

export class UnitGraph {
  readonly #byKey: ReadonlyMap<string, UnitDraft>;
  readonly #dependencies = new Map<UnitDraft, UnitDraft[]>();
  /** Each unit comes after those that it waits for, so that an object that two units give belongs to the earlier one. */
  readonly #ordered = new Set<UnitDraft>();

  readonly #takenContents: readonly BatchContents[];

  /** `all` are the batches under `--path`, and `taken` those of them whose files an Include has taken. */
  constructor(
    drafts: readonly UnitDraft[],
    { all, taken }: Record<"all" | "taken", readonly DocumentBatch[]>,
    host: UnitHost,
  ) {
    const objectsOf = objectsOfKindIn([...all, ...drafts.flatMap(({ batches }) => batches)], host);
    this.#takenContents = taken.map(host.contentsOf);
    this.#byKey = new Map(drafts.map((draft) => [unitKey(draft.ref), draft]));
    for (const draft of drafts) {
      if (draft.verify && !failureOf(draft)) draft.findings.push(...draft.verify(declaredBy(draft, host), objectsOf));
    }
    const failed = drafts.filter(failureOf);
    for (const draft of drafts) this.#dependencies.set(draft, this.#findDependencies(draft, failed));
    for (const draft of drafts) this.#order(draft, []);
  }

  get hasFailure(): boolean {
    return [...this.#ordered].some(failureOf);
  }

  /** The first failed unit, which may hold what another document lacks. */
  get firstFailed(): string | undefined {
    return [...this.#ordered].find(failureOf)?.id;
  }

  /** Other tools' documents in files that an Include has taken. They must not be pruned, even if that one has failed. */
  get skipped(): string[] {
    return this.#takenContents.flatMap(({ skipped }) => skipped);
  }

  /** The folders of this repository that Includes name, and those of the charts that other tools' documents name. */
  get folders(): string[] {
    const chartOf = ({ conversion, document }: UnitDraft): string[] => {
      const { chart } = fieldsOf(conversion && document?.spec);
      return typeof chart === "string" && chart.startsWith("/") ? [chart.slice(1)] : [];
    };
    return [...new Set([...this.#ordered].flatMap((draft) => localFolderOf(draft) ?? chartOf(draft)))];
  }

  /** Fails the unit that each error names. Returns whether one of them had not failed before. */
  fail(errors: readonly Finding[]): boolean {
    const named = new Set(errors.map(({ unit }) => unit));
    const drafts = [...this.#ordered].filter((draft) => named.has(draft.id) && !failureOf(draft));
    for (const { id, findings } of drafts) findings.push(...errors.filter(({ unit }) => unit === id));
    return drafts.length > 0;
  }

  batches(): DocumentBatch[] {
    const giving = [...this.#ordered].filter(givesObjects);
    // Of the units that create one namespace, one that needs no command to be applied gets it.
    const creators = giving.toSorted((a, b) => Number(syncOf(a) !== "automatic") - Number(syncOf(b) !== "automatic"));
    return [...creators.flatMap(namespaceBatchOf), ...giving.flatMap(({ batches }) => batches)];
  }

  /** `objects` are those of the whole commit. */
  resolve(objects: Source["objects"]): { units: Map<string, SourceUnit>; findings: Finding[] } {
    const keysOf = new Map<string | undefined, string[]>();
    for (const [key, { unit }] of objects) keysOf.get(unit)?.push(key) ?? keysOf.set(unit, [key]);
    const units = new Map<string, SourceUnit>();
    const findings: Finding[] = [];
    for (const draft of this.#ordered) {
      const { id, at, parent, spec } = draft;
      const unit = draft.failsAlone ? id : undefined;
      const failure = failureOf(draft);
      for (const finding of draft.findings) {
        if (finding.severity === "error") findings.push({ ...finding, unit });
        else if (finding === failure) findings.push({ ...finding, message: `${id} is left out: ${finding.message}` });
        else findings.push(finding);
      }
      if (!isKnown(draft)) continue;
      const own = keysOf.get(id) ?? [];
      const checked = this.#healthChecksOf(draft, objects, findings);
      const children = spec.wait ? [...this.#ordered].filter((other) => other.parent === draft) : [];
      const awaited = [...children, ...checked.units].filter(
        (other) => isKnown(other) && !this.#waitsFor(other, draft),
      );
      units.set(id, {
        ...{ id, at, parent: parent?.id, objects: own, sync: syncOf(draft) },
        ...{ prune: spec.prune, keepOnRemoval: spec.keepOnRemoval, conversion: draft.conversion },
        dependsOn: [...new Set(this.#allDependenciesOf(draft).map((other) => this.#nearestKnown(other).id))],
        readyWhen: { healthy: [...(spec.wait ? own : []), ...checked.keys], units: awaited.map((other) => other.id) },
        failure: failure && formatFinding(failure),
        isGenerated: draft.document !== undefined && localFolderOf(draft) === undefined,
      });
    }
    return { units, findings };
  }

  #nearestKnown(draft: UnitDraft): UnitDraft {
    return [...lineageOf(draft)].find(isKnown) ?? draft;
  }

  #allDependenciesOf(draft: UnitDraft): UnitDraft[] {
    if (failureOf(draft)) return [];
    return [...lineageOf(draft)].flatMap((one) => this.#dependencies.get(one) ?? []);
  }

  /** Whether `draft` can be ready only after `other` is. */
  #waitsFor(draft: UnitDraft, other: UnitDraft, seen = new Set<UnitDraft>()): boolean {
    if (draft === other) return true;
    if (seen.has(draft)) return false;
    seen.add(draft);
    const children = draft.spec.wait ? [...this.#ordered].filter(({ parent }) => parent === draft) : [];
    const checked = draft.spec.healthChecks.flatMap(
      (check) => this.#byKey.get(unitKey({ ...draft.ref, ...check })) ?? [],
    );
    return [...this.#allDependenciesOf(draft), ...children, ...checked].some((next) =>
      this.#waitsFor(next, other, seen),
    );
  }

  /** A dependency that is missing may be declared by a unit that has failed, so the unit then waits for those. */
  #findDependencies(draft: UnitDraft, failed: readonly UnitDraft[]): UnitDraft[] {
    if (failureOf(draft)) return [];
    return draft.spec.dependsOn.flatMap((dependency, index) => {
      const ref = { ...draft.ref, ...dependency };
      const found = this.#byKey.get(unitKey(ref));
      if (found) return found;
      if (failed.length > 0) return failed;
      const names = [...this.#byKey.values()].filter((one) => one.ref.kind === ref.kind).map((one) => one.ref.name);
      const message = `${draft.id} depends on ${ref.namespace}/${ref.name}, which is not in the repository`;
      draft.findings.push(errorAt(placeIn(draft, "dependsOn", index), message, didYouMean(ref.name, names)));
      return [];
    });
  }

  /** A unit that closes a cycle fails, and loses its dependencies. */
  #order(draft: UnitDraft, path: readonly UnitDraft[]): void {
    if (this.#ordered.has(draft)) return;
    if (path.includes(draft)) {
      const cycle = [...path.slice(path.indexOf(draft)), draft];
      const culprit =
        cycle.find((one, at) => this.#dependencies.get(one)?.includes(cycle[at + 1] as UnitDraft)) ?? draft;
      const message = `these wait for each other: ${cycle.map(({ id }) => id).join(", ")}`;
      culprit.findings.push(errorAt(placeIn(culprit, "dependsOn"), message, "Remove one of the dependencies."));
      this.#dependencies.set(culprit, []);
      return;
    }
    for (const before of [
      ...(draft.parent && !failureOf(draft) ? [draft.parent] : []),
      ...(this.#dependencies.get(draft) ?? []),
    ]) {
      this.#order(before, [...path, draft]);
    }
    this.#ordered.add(draft);
  }

  #healthChecksOf(
    draft: UnitDraft,
    objects: Source["objects"],
    findings: Finding[],
  ): { keys: string[]; units: UnitDraft[] } {
    const result = { keys: [] as string[], units: [] as UnitDraft[] };
    for (const [index, check] of draft.spec.healthChecks.entries()) {
      const ref = { ...draft.ref, ...check };
      const isChecked = ({ kind, metadata: { name, namespace = ref.namespace } }: KubeObject): boolean =>
        kind === ref.kind && name === ref.name && namespace === ref.namespace;
      const unit = this.#byKey.get(unitKey(ref));
      const key = unit ? undefined : [...objects].find(([, { object }]) => isChecked(object))?.[0];
      if (unit) result.units.push(unit);
      else if (key) result.keys.push(key);
      else if (!this.hasFailure) {
        const message = `${draft.id} does not wait for ${describeRef(ref)}, which is not in the repository`;
        const remedy = "Check an object that the repository declares, such as the one from which that one is made.";
        findings.push({ severity: "warning", message, remedy, at: placeIn(draft, "healthChecks", index) });
      }
    }
    return result;
  }
}
