// Sorts the documents of a batch into objects for the cluster, Belay's own documents, and other tools' documents.
import { isDeepStrictEqual } from "node:util";
import { type KubeObject, keyOf } from "../base/object.ts";
import type { Finding } from "../base/problem.ts";
import { valueAt } from "../base/value.ts";
import { ciphertextFindings } from "./ciphertext.ts";
import {
  type BelayDocument,
  configuresRenderer,
  isBelayDocument,
  pitfallFindings,
  readWithSchemas,
  type SpecSchemas,
} from "./documents/documents.ts";
import { FindingList } from "./findings.ts";
import { readObject } from "./object-validation.ts";
import type { DeclaredObject, ForeignDocument, ReaderExtensions } from "./port.ts";
import type { BatchDocument, DocumentBatch } from "./renderers/batch.ts";
import type { RendererDocument } from "./renderers/port.ts";
import { definedClusterKind, groupKindOf, inNamespace, isClusterScoped } from "./scope.ts";
import { NOT_DECRYPTED } from "./sops/open.ts";
import type { PassedThrough } from "./units/detect.ts";
import type { Interpreter } from "./units/port.ts";

/** An object, with the facts about it that every read needs, computed once. */
export interface ObjectEntry {
  key: string;
  groupKind: string;
  isWorkload: boolean;
  declared: DeclaredObject;
  /** A copy with no namespace, made when a CRD in the commit declares the kind cluster-scoped. */
  unscoped?: ObjectEntry;
}

export interface BatchContents {
  entries: ObjectEntry[];
  /** The keys of the objects that are marked not to be applied. They have no entry. */
  skipped: string[];
  belayDocuments: BelayDocument[];
  /** Those of `belayDocuments` that configure a renderer. */
  rendererDocuments: RendererDocument[];
  /** For translators. */
  foreign: ForeignDocument[];
  /** For interpreters. */
  interpreted: ForeignDocument[];
  passedThrough: PassedThrough[];
  /** The `group/Kind` of each cluster-scoped CRD in the batch. */
  clusterKinds: string[];
  findings: Finding[];
  /** Whether an error may have hidden an object or a document. */
  isPartial: boolean;
  /** Whether the batch has nothing but `entries`, as most batches do. */
  hasOnlyObjects: boolean;
}

export interface ClassifyContext {
  defaultNamespace: string;
  extensions: ReaderExtensions;
  schemas: SpecSchemas;
  /** Those of `extensions.interpreters` that `--interpret` names. */
  interpreters: readonly Interpreter[];
  /** Whether SOPS files are left encrypted, because a command that changes no cluster was given no key. */
  isKeyless?: boolean;
  /** The objects of the previous read. An unchanged object is reused, so that callers can compare by identity. */
  earlier?: ReadonlyMap<string, DeclaredObject>;
}

export function entryOf(declared: DeclaredObject, isWorkload: boolean): ObjectEntry {
  const { object } = declared;
  return { key: keyOf(object), groupKind: groupKindOf(object), isWorkload, declared };
}

function toEntry(
  asRead: KubeObject,
  { at, decrypted, isFallback }: BatchDocument,
  batch: DocumentBatch,
  context: ClassifyContext,
): ObjectEntry {
  const namespace = asRead.metadata.namespace || batch.namespace || context.defaultNamespace;
  const object = inNamespace(asRead, isClusterScoped(asRead) ? undefined : namespace);
  const declared: DeclaredObject = { object, asRead, at };
  if (batch.origin) declared.origin = batch.origin;
  if (batch.unit) declared.unit = batch.unit;
  if (decrypted) declared.decrypted = decrypted;
  if (isFallback) declared.isFallback = true;
  const entry = entryOf(declared, context.extensions.isWorkload(object));
  const earlier = context.earlier?.get(entry.key);
  if (earlier && isDeepStrictEqual(earlier.asRead, asRead)) {
    Object.assign(entry.declared, { object: earlier.object, asRead: earlier.asRead });
  }
  return entry;
}

function toRendererDocument(document: BelayDocument, batch: DocumentBatch, context: ClassifyContext): RendererDocument {
  const { kind, name, namespace = context.defaultNamespace, spec, at } = document;
  return { kind, name, namespace, spec, document, declaredIn: batch.origin?.inputs ?? [at.file] };
}

function toForeignDocument(document: BatchDocument, batch: DocumentBatch, context: ClassifyContext): ForeignDocument {
  const written = valueAt(document.value, ["metadata", "namespace"]);
  const namespace = String(written || batch.namespace || context.defaultNamespace);
  return { ...document, namespace, inputs: batch.origin?.inputs ?? [document.at.file], unit: batch.unit };
}

export function classifyBatch(batch: DocumentBatch, context: ClassifyContext): BatchContents {
  const entries: ObjectEntry[] = [];
  const skipped: string[] = [];
  const belayDocuments: BelayDocument[] = [];
  const foreign: ForeignDocument[] = [];
  const interpreted: ForeignDocument[] = [];
  const passedThrough: PassedThrough[] = [];
  const found = new FindingList();
  found.add(batch.findings);
  const isLeftEncrypted = batch.findings.some(({ message }) => message === NOT_DECRYPTED);
  // With no key, generated output may hold ciphertext from a file of another batch, which a key would have decrypted.
  const ciphertextSeverity = context.isKeyless && batch.origin ? "warning" : "error";
  for (const document of batch.documents) {
    const { value, at } = document;
    found.add(pitfallFindings(document));
    if (!isLeftEncrypted) found.add(ciphertextFindings(document, ciphertextSeverity));
    const interpreter = context.extensions.interpreters.find((one) => one.claims(value));
    if (isBelayDocument(value, context.schemas)) {
      const read = readWithSchemas(document, context.schemas);
      if ("own" in read) belayDocuments.push(batch.unit ? { ...read.own, unit: batch.unit } : read.own);
      else found.add(read.findings);
    } else if (context.extensions.translators.some((translator) => translator.claims(value))) {
      foreign.push(toForeignDocument(document, batch, context));
    } else if (interpreter && context.interpreters.includes(interpreter)) {
      const claimed = toForeignDocument(document, batch, context);
      interpreted.push(claimed);
      // Belay may have applied it before. Pruning it would make the other tool delete all that it has applied.
      const object = { ...(value as KubeObject), metadata: { name: String(valueAt(value, ["metadata", "name"])) } };
      skipped.push(keyOf(inNamespace(object, claimed.namespace)));
    } else {
      const read = readObject(document, context.extensions);
      const entry = read.object && toEntry(read.object, document, batch, context);
      if (entry && context.extensions.isSkipped(entry.declared.object)) skipped.push(entry.key);
      else if (entry) entries.push(entry);
      found.add(read.findings);
      const kind = read.object?.kind ?? "";
      if (interpreter?.unitKinds.includes(kind)) passedThrough.push({ interpreter, kind, at });
    }
  }
  const findings = found.toArray();
  const rendererDocuments = belayDocuments
    .filter(configuresRenderer)
    .map((document) => toRendererDocument(document, batch, context));
  const clusterKinds = entries.flatMap(({ declared }) => definedClusterKind(declared.object) ?? []);
  const isPartial = batch.isIncomplete === true || findings.some(({ severity }) => severity === "error");
  const hasOnlyObjects = [skipped, belayDocuments, foreign, interpreted, passedThrough, clusterKinds, findings].every(
    ({ length }) => length === 0,
  );
  return {
    entries,
    skipped,
    belayDocuments,
    rendererDocuments,
    foreign,
    interpreted,
    passedThrough,
    clusterKinds,
    findings,
    isPartial,
    hasOnlyObjects,
  };
}
