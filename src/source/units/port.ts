// An interpreter turns another tool's documents into Include and HelmChart documents. `--interpret` chooses which run.
import type { KubeObject, ObjectRef } from "../../base/object.ts";
import type { Finding, SourceLocation } from "../../base/problem.ts";
import type { Cluster } from "../../cluster/port.ts";
import type { ParsedDocument } from "../../yaml/file.ts";
import type { ObjectQuery, QueryResult } from "../cluster/port.ts";
import type { ResolvedTree } from "../files/resolved-tree.ts";
import type { TreeAddress } from "../remote/port.ts";

/** A document of another tool, such as a Flagger Canary. `lines` has the line of each field. */
export interface ForeignDocument extends ParsedDocument {
  /** The document's namespace, or else the one that it would have been applied to. */
  namespace: string;
  /** The files that the document came from. */
  inputs: readonly string[];
  /** The `id` of the unit that gives the document, if one does. */
  unit?: string;
}

/** How one Include or HelmChart names another. */
export interface UnitRef {
  kind: string;
  namespace: string;
  name: string;
}

/** The objects of a kind in the whole commit. */
export type ObjectsOfKind = (kind: string) => readonly KubeObject[];

/** One unit that another tool's document stands for. */
export interface InterpretedUnit {
  /** `namespace/Kind/name`, in the other tool's terms. */
  id: string;
  ref: UnitRef;
  /** The Include or HelmChart. It is not rendered if `findings` has an error, and may then be missing. */
  document?: ParsedDocument;
  /** Every file that the document was derived from, nearest first. */
  inputs: readonly string[];
  findings: readonly Finding[];
  /** Whether it is a further part of the unit before it, with which it is then paused and approved. */
  isPart?: boolean;
  /** Called with all that the unit declares, once the whole commit is read. An error fails the unit. */
  verify?(declared: readonly ObjectRef[], objectsOf: ObjectsOfKind): Finding[];
}

export interface InterpretContext {
  /** This repository. */
  tree: ResolvedTree;
  /** The URLs under which this repository is known. */
  repositoryUrls: readonly string[];
  /** The watched branch. A command that reads a folder may not know it. */
  branch?: string;
  /** The claimed documents of this kind that have been read so far. */
  documentsOf(kind: string): readonly ForeignDocument[];
  /** Undefined for a command that has no cluster. The commit is read again when the answer changes. */
  findLive(query: ObjectQuery): Promise<QueryResult | undefined>;
  /** Another repository's files. */
  openTree(address: TreeAddress, at: SourceLocation): Promise<ResolvedTree>;
  /** False while a document that this one refers to may still be found. */
  isLastTry: boolean;
}

/** A live object of another tool that still applies objects, so that Belay must not. */
export interface ActiveOwner {
  owner: ObjectRef;
  /** The `keyOf` of each of its objects. */
  objects: readonly string[];
  /** How to stop it so that nothing is deleted. */
  remedy: string;
}

export interface OwnerSearch {
  cluster: Cluster;
  /** The commit's units, by `id`. */
  units?: ReadonlyMap<string, { id: string; parent?: string; objects: readonly string[] }>;
  /** The namespaces that Belay is limited to, if it is. */
  namespaces?: readonly string[];
  signal: AbortSignal;
}

export interface Interpreter {
  /** The value for `--interpret`. */
  name: string;
  /** The tool's name in messages. */
  title: string;
  /** The kinds of claimed documents that deploy something, as opposed to those that others refer to. */
  unitKinds: readonly string[];
  /** A claimed document never reaches the cluster. This is asked of every document, so it must be cheap. */
  claims(document: unknown): boolean;
  /**
   * Called for each document of `unitKinds`. Resolves to undefined if a document that it refers to is missing and this
   * is not the last try. A thrown Problem fails the unit.
   */
  interpret(document: ForeignDocument, context: InterpretContext): Promise<InterpretedUnit[] | undefined>;
  findActiveOwners(search: OwnerSearch): Promise<ActiveOwner[]>;
}
