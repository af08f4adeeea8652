import { deepEqual } from "../../base/digest.ts";
import { parseImage } from "../../base/image-reference.ts";
import { describeRef, type KubeObject, refOf } from "../../base/object.ts";
import { containersOf, templateOf } from "../../base/pod-template.ts";
import { formatFinding } from "../../base/problem.ts";
import { differences, formatPath, type ValuePath, valueAt } from "../../base/value.ts";
import type { RevertRequest } from "../../release/reconciler/port.ts";
import type { Source } from "../../source/port.ts";
import type { ImageUpdate } from "../../source/renderers/port.ts";
import { findChangedBelayDocument } from "../compare.ts";
import { findNewError } from "../scope.ts";
import {
  type FieldChange,
  followsImage,
  holdsInputsOf,
  isChecksum,
  isInMetadata,
  isInPods,
  isTransientHook,
} from "../side-effects.ts";

/** A value that the revert must restore. An empty path stands for the whole object. */
export interface ExpectedField {
  key: string;
  path: ValuePath;
  value: unknown;
  /** True for an object that only the failed version uses. Removing it is desirable, but not required. */
  optional: boolean;
}

/** A restored object gets the labels and annotations that its renderer now adds to everything, so those may differ. */
function withoutLabelsAndAnnotations(object: KubeObject | undefined): KubeObject | undefined {
  if (!object) return undefined;
  const { labels: _labels, annotations: _annotations, ...metadata } = object.metadata;
  return { ...object, metadata };
}

/** The images that differ between two versions of a workload, container by container. */
function imageUpdates(now: KubeObject | undefined, restored: KubeObject | null): ImageUpdate[] {
  if (!now || !restored) return [];
  return containersOf(templateOf(now)).flatMap(({ name, image }) => {
    const former = containersOf(templateOf(restored)).find((container) => container.name === name)?.image;
    const differs = typeof image === "string" && typeof former === "string" && image !== former;
    return differs ? { from: parseImage(image), to: parseImage(former) } : [];
  });
}

/** A chart puts labels such as `app.kubernetes.io/version` on all of its objects. */
const isVersionLabel = (path: ValuePath): boolean =>
  path.at(-2) === "labels" && /(^|\/)(chart|version)$/.test(String(path.at(-1)));

/** What the branch must declare after the revert. */
export class ExpectedState {
  readonly tip: Source;
  /** The objects that must differ from the tip. Null means that the object should be removed. */
  readonly expected: ReadonlyMap<string, KubeObject | null>;
  readonly fields: ExpectedField[];
  readonly #request: RevertRequest;
  readonly #images: ImageUpdate[];

  /** `objects` are those that the request expects, and any that must change with them. */
  constructor(request: RevertRequest, tip: Source, objects: ReadonlyMap<string, KubeObject | null>) {
    this.#request = request;
    this.tip = tip;
    const now = (key: string): KubeObject | undefined => tip.objects.get(key)?.object;
    this.expected = new Map([...objects].filter(([key, object]) => !deepEqual(now(key), object ?? undefined)));
    this.#images = [...this.expected].flatMap(([key, object]) => imageUpdates(now(key), object));
    this.fields = [...this.expected].flatMap(([key, object]) =>
      [...differences(now(key), object ?? undefined)].map((path) => ({
        key,
        path,
        value: valueAt(object ?? undefined, path),
        optional: object === null,
      })),
    );
  }

  /** Proves a revert: returns undefined if the result is as expected, or else a reason, which never quotes a value. */
  findMismatch(result: Source): string | undefined {
    const error = findNewError(this.tip, result);
    if (error) return `the revert commit would be rejected: ${formatFinding({ ...error, remedy: undefined })}`;
    const workloads = this.#request.workloads.map(({ key }) => key);
    for (const key of new Set([...this.expected.keys(), ...this.tip.objects.keys(), ...result.objects.keys()])) {
      const isHook = [this.tip, result].some(({ objects }) => isTransientHook(objects.get(key)));
      if (!this.expected.get(key) && (isHook || holdsInputsOf(workloads, key, this.tip, result))) continue;
      const mismatch = this.#findMismatchIn(key, result.objects.get(key)?.object);
      if (mismatch) return mismatch;
    }
    const other = findChangedBelayDocument(this.tip, result);
    if (other) return `it would also change ${other}`;
    return this.#request.versionIn(result) === "stable" ? undefined : "the result is not the stable version";
  }

  /** Names the other objects whose pods the revert changes, because they share a value with the failed version. */
  findOthersMoved(result: Source): string[] {
    return [...this.tip.objects].flatMap(([key, declared]) => {
      const after = result.objects.get(key)?.object;
      if (this.expected.has(key) || !after || isTransientHook(declared)) return [];
      return [...differences(declared.object, after)].some(isInPods) ? describeRef(refOf(after)) : [];
    });
  }

  /** Whether a field only repeats an image or a version label that the revert restores. */
  #follows(change: FieldChange): boolean {
    const { path, before, after } = change;
    if (!isInMetadata(path) && !isInPods(path)) return false;
    if (this.#images.some((update) => followsImage(change, update))) return true;
    const isSameChange = (field: ExpectedField): boolean =>
      field.value === after && valueAt(this.tip.objects.get(field.key)?.object, field.path) === before;
    if (isVersionLabel(path)) return this.fields.some((field) => isVersionLabel(field.path) && isSameChange(field));
    return this.#images.length > 0 && isChecksum(change);
  }

  #findMismatchIn(key: string, object: KubeObject | undefined): string | undefined {
    const expected = this.expected.get(key);
    if (expected === null && !object) return undefined;
    const before = this.tip.objects.get(key)?.object;
    const wanted = expected ?? before;
    const mayFollow = (at: ValuePath): boolean =>
      !this.fields.some((field) => field.key === key && deepEqual(field.path, at.slice(0, field.path.length))) &&
      (!expected || isInMetadata(at)) &&
      this.#follows({ path: at, before: valueAt(before, at), after: valueAt(object, at) });
    const [path] = before
      ? [...differences(wanted, object)].filter((at) => !mayFollow(at))
      : differences(withoutLabelsAndAnnotations(wanted), withoutLabelsAndAnnotations(object));
    if (!path) return undefined;
    const name = describeRef(refOf((wanted ?? object) as KubeObject));
    const what = path.length > 0 ? `${formatPath(path)} of ${name}` : name;
    const isUntouched = deepEqual(valueAt(before, path), valueAt(object, path));
    return isUntouched ? `no edit was found that restores ${what}` : `it would also change ${what}`;
  }
}

export function hasExpectedField(source: Source, { key, path, value }: ExpectedField): boolean {
  const object = source.objects.get(key)?.object;
  if (path.length > 0) return deepEqual(valueAt(object, path), value);
  return deepEqual(withoutLabelsAndAnnotations(object), withoutLabelsAndAnnotations(value as KubeObject | undefined));
}
