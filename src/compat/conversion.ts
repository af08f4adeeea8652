// What the converters of other tools' documents share.
import type { z } from "zod";
import type { KubeObject } from "../base/object.ts";
import type { Finding } from "../base/problem.ts";
import { formatPath, isFields, type ValuePath, valueAt } from "../base/value.ts";
import { API_VERSION, type BelayKind } from "../source/documents/documents.ts";
import { parseWithSchema } from "../source/documents/schema-errors.ts";
import type { ForeignDocument, ObjectEdit, TranslatedBatch } from "../source/port.ts";
import { type ParsedDocument, placeOf } from "../yaml/file.ts";

/** For each field of a new document, by `formatPath`, the field that it came from. */
export type FieldSources = Record<string, ValuePath>;

/** An API server reads `field:` with no value as no field. */
function withoutNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (!isFields(value)) return value;
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, item]) => (item === null ? [] : [[key, withoutNulls(item)]])),
  );
}

/** What one document of another tool becomes, and all that there is to say of it. */
export class Conversion implements TranslatedBatch {
  readonly from: ForeignDocument;
  readonly kind: string;
  readonly name: string;
  readonly namespace: string;
  readonly origin: TranslatedBatch["origin"];
  readonly documents: ParsedDocument[] = [];
  readonly findings: Finding[] = [];
  readonly edits: ObjectEdit[] = [];
  takeover: TranslatedBatch["takeover"];

  constructor(from: ForeignDocument) {
    this.from = from;
    this.kind = String(valueAt(from.value, ["kind"]));
    this.name = String(valueAt(from.value, ["metadata", "name"]));
    this.namespace = from.namespace;
    this.origin = { via: "translation", root: from.at.file, inputs: from.inputs };
  }

  /** Undefined, with each fault reported, unless the document fits the schema. */
  parse<Output>(schema: z.ZodType<Output>): Output | undefined {
    const checked = parseWithSchema(schema, withoutNulls(this.from.value));
    if ("value" in checked) return checked.value;
    for (const { path, message, remedy } of checked.faults) this.report("error", path, message, remedy);
    return undefined;
  }

  /** The message follows the field's name. `linesDown` points into a value of several lines. */
  report(severity: Finding["severity"], path: ValuePath, message: string, remedy?: string, linesDown = 0): void {
    const { file, line } = placeOf(this.from, path);
    const at = { file, line: line === undefined ? undefined : line + linesDown };
    const subject = [`${this.kind} ${this.name}`, formatPath(path)].filter(Boolean).join(": ");
    this.findings.push({ severity, message: `${subject} ${message}`, remedy, at });
  }

  /** Adds an object in this document's namespace. Faults found in it later are placed by `sources`. */
  add(object: KubeObject, sources: FieldSources = {}): void {
    const { at } = this.from;
    const lines = new Map(Object.entries(sources).map(([field, path]) => [field, placeOf(this.from, path).line ?? 1]));
    const { name, labels, annotations } = object.metadata;
    const placed = { ...object, metadata: { name, namespace: this.namespace, labels, annotations } };
    this.documents.push({ value: JSON.parse(JSON.stringify(placed)), at, ...(at.line !== undefined && { lines }) });
  }

  addBelayDocument(kind: BelayKind, name: string, spec: object, sources: FieldSources = {}): void {
    this.add({ apiVersion: API_VERSION, kind, metadata: { name }, spec }, sources);
  }
}
