import { isDeepStrictEqual } from "node:util";
import { type KubeObject, keyOf } from "../base/object.ts";
import type { Finding } from "../base/problem.ts";
import { valueAt } from "../base/value.ts";
import type { ParsedDocument } from "../yaml/file.ts";
import { type BelayDocument, isBelayDocument, ofKind, readBelayDocument } from "./documents/documents.ts";
import { readObject } from "./object-validation.ts";
import type { DeclaredObject, ForeignDocument, ReaderExtensions } from "./port.ts";
import type { DocumentBatch } from "./renderers/batch.ts";
import type { HelmRelease } from "./renderers/helm/release.ts";
import { definedClusterKind, groupKindOf, inNamespace, isClusterScoped } from "./scope.ts";

/** An object with what every read needs to know of it, worked out once. */
export interface ObjectEntry {
  key: string;
  groupKind: string;
  isWorkload: boolean;
  declared: DeclaredObject;
  /** The same with no namespace, made when a definition in the commit says that its kind has none. */
  unscoped?: ObjectEntry;
}

/** A batch, sorted into what its documents are. */
export interface BatchContents {
  entries: ObjectEntry[];
  belayDocuments: BelayDocument[];
  releases: HelmRelease[];
  foreign: ForeignDocument[];
  /** Each `group/Kind` with no namespace that it defines. */
  clusterKinds: string[];
  findings: Finding[];
  /** Whether a fault may have hidden an object or a document. */
  isPartial: boolean;
  /** Whether it holds nothing but `entries`, as most do. */
  hasOnlyObjects: boolean;
}

export interface ClassifyContext {
  defaultNamespace: string;
  extensions: ReaderExtensions;
  /** From the read before. An object that is equal to its earlier self becomes that value. */
  earlier: ReadonlyMap<string, DeclaredObject>;
}

export function entryOf(declared: DeclaredObject, isWorkload: boolean): ObjectEntry {
  const { object } = declared;
  return { key: keyOf(object), groupKind: groupKindOf(object), isWorkload, declared };
}

function declare(
  asRead: KubeObject,
  { at, decrypted }: ParsedDocument,
  batch: DocumentBatch,
  context: ClassifyContext,
): ObjectEntry {
  const namespace = asRead.metadata.namespace || batch.namespace || context.defaultNamespace;
  const object = inNamespace(asRead, isClusterScoped(asRead) ? undefined : namespace);
  const entry = entryOf(
    {
      object,
      asRead,
      at,
      ...(batch.origin && { origin: batch.origin }),
      ...(decrypted && { decrypted }),
    },
    context.extensions.isWorkload(object),
  );
  const earlier = context.earlier.get(entry.key);
  if (earlier && isDeepStrictEqual(earlier.asRead, asRead)) {
    Object.assign(entry.declared, { object: earlier.object, asRead: earlier.asRead });
  }
  return entry;
}

function releaseOf(document: BelayDocument<"HelmChart">, batch: DocumentBatch, context: ClassifyContext): HelmRelease {
  const { name, namespace = context.defaultNamespace, spec, at } = document;
  return { name, namespace, spec, document, declaredIn: batch.origin?.inputs ?? [at.file] };
}

export function classifyBatch(batch: DocumentBatch, context: ClassifyContext): BatchContents {
  const entries: ObjectEntry[] = [];
  const belayDocuments: BelayDocument[] = [];
  const foreign: ForeignDocument[] = [];
  const findings = [...batch.findings];
  for (const document of batch.documents) {
    const { value, at } = document;
    if (isBelayDocument(value)) {
      const read = readBelayDocument(document);
      if ("own" in read) belayDocuments.push(read.own);
      else findings.push(...read.findings);
    } else if (context.extensions.translators.some((translator) => translator.claims(value))) {
      const namespace = String(
        valueAt(value, ["metadata", "namespace"]) || batch.namespace || context.defaultNamespace,
      );
      foreign.push({ ...document, namespace, inputs: batch.origin?.inputs ?? [at.file] });
    } else {
      const read = readObject(document, context.extensions);
      if (read.object) entries.push(declare(read.object, document, batch, context));
      findings.push(...read.findings);
    }
  }
  const releases = ofKind(belayDocuments, "HelmChart").map((document) => releaseOf(document, batch, context));
  if (batch.origin?.via === "helm" && releases[0]) {
    const message = "a chart may not output a HelmChart";
    findings.push({ severity: "error", message, remedy: "Make it a dependency.", at: releases[0].document.at });
  }
  const clusterKinds = entries.flatMap(({ declared }) => definedClusterKind(declared.object) ?? []);
  const isPartial = findings.some(({ severity }) => severity === "error");
  const hasOnlyObjects = belayDocuments.length + foreign.length + clusterKinds.length + findings.length === 0;
  return { entries, belayDocuments, releases, foreign, clusterKinds, findings, isPartial, hasOnlyObjects };
}
