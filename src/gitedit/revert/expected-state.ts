import { describeRef, type KubeObject, refOf } from "../../base/object.ts";
import { formatFinding } from "../../base/problem.ts";
import { differences, formatPath, isEqual, type ValuePath, valueAt } from "../../base/value.ts";
import type { RevertRequest } from "../../release/reconciler/port.ts";
import type { Source } from "../../source/port.ts";
import { findChangedBelayDocument } from "../compare.ts";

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

/** What the branch must declare after the revert. */
export class ExpectedState {
  readonly tip: Source;
  /** The objects that must differ from the tip. Null means that the object should be removed. */
  readonly expected: ReadonlyMap<string, KubeObject | null>;
  readonly fields: ExpectedField[];
  readonly #request: RevertRequest;

  /** `objects` are those that the request expects, and any that must change with them. */
  constructor(request: RevertRequest, tip: Source, objects: ReadonlyMap<string, KubeObject | null>) {
    this.#request = request;
    this.tip = tip;
    const now = (key: string): KubeObject | undefined => tip.objects.get(key)?.object;
    this.expected = new Map([...objects].filter(([key, object]) => !isEqual(now(key), object ?? undefined)));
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
    const error = result.findings.find(({ severity }) => severity === "error");
    if (error) return `the revert commit would be rejected: ${formatFinding({ ...error, remedy: undefined })}`;
    for (const key of new Set([...this.expected.keys(), ...this.tip.objects.keys(), ...result.objects.keys()])) {
      const mismatch = this.#findMismatchIn(key, result.objects.get(key)?.object);
      if (mismatch) return mismatch;
    }
    const other = findChangedBelayDocument(this.tip, result);
    if (other) return `it would also change ${other}`;
    return this.#request.versionIn(result) === "stable" ? undefined : "the result is not the stable version";
  }

  #findMismatchIn(key: string, object: KubeObject | undefined): string | undefined {
    const expected = this.expected.get(key);
    if (expected === null && !object) return undefined;
    const before = this.tip.objects.get(key)?.object;
    const wanted = expected ?? before;
    const [path] = before
      ? differences(wanted, object)
      : differences(withoutLabelsAndAnnotations(wanted), withoutLabelsAndAnnotations(object));
    if (!path) return undefined;
    const name = describeRef(refOf((wanted ?? object) as KubeObject));
    const what = path.length > 0 ? `${formatPath(path)} of ${name}` : name;
    const isUntouched = isEqual(valueAt(before, path), valueAt(object, path));
    return isUntouched ? `no edit was found that restores ${what}` : `it would also change ${what}`;
  }
}

export function hasExpectedField(source: Source, { key, path, value }: ExpectedField): boolean {
  const object = source.objects.get(key)?.object;
  if (path.length > 0) return isEqual(valueAt(object, path), value);
  return isEqual(withoutLabelsAndAnnotations(object), withoutLabelsAndAnnotations(value as KubeObject | undefined));
}
