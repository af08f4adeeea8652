import type { Clock } from "../base/clock.ts";
import type { KubeObject, ObjectRef } from "../base/object.ts";
import type { FieldError, Finding, SourceLocation } from "../base/problem.ts";
import type { ValuePath } from "../base/value.ts";
import type { Cluster } from "../cluster/port.ts";
import type { Tree } from "../git/port.ts";
import type { AlertChannelSpec } from "../policy/schema/alerts.ts";
import type { MetricProviderSpec } from "../policy/schema/analysis.ts";
import type { Policy, RolloutSpec } from "../policy/schema/rollout.ts";
import type { Settings } from "../policy/schema/settings.ts";
import type { ParsedDocument } from "../yaml/file.ts";
import type { DocumentBatch, RenderOrigin } from "./renderers/batch.ts";

export interface DeclaredObject {
  /** With the default namespace filled in, unless its kind is known to have none. The same value while unchanged. */
  object: KubeObject;
  /** Exactly as read, adding nothing. */
  asRead: KubeObject;
  at: SourceLocation;
  /** Absent when the object is simply written at `at`. */
  origin?: RenderOrigin;
  /** The values that SOPS protects in git, or that a chart made from one. They are as secret as a Secret's. */
  decrypted?: readonly ValuePath[];
}

export interface NamedSpec<Spec> {
  name: string;
  namespace?: string;
  spec: Spec;
}

/** A document of another tool. `lines` has each of its fields. */
export interface ForeignDocument extends ParsedDocument {
  /** Its own, else the one it would have been applied to. */
  namespace: string;
  /** The files that gave it. */
  inputs: readonly string[];
}

/** A change to one value of a written object, by its `keyOf`. */
export interface ObjectEdit {
  key: string;
  path: ValuePath;
  value: unknown;
}

export interface TakeoverPorts {
  cluster: Cluster;
  clock: Clock;
  signal: AbortSignal;
  /** Those of the commit in force. */
  objects: ReadonlyMap<string, DeclaredObject>;
}

/** Turns what another controller has made of a workload into the plain workload, serving the same version. */
export interface Takeover {
  workload: ObjectRef;
  /** The keys of what no sync or release may touch until it is done, the workload's among them. */
  objects: readonly string[];
  /**
   * Does all that can be done now, reading where it stands from the cluster. Resolves to what it waits for, or to
   * undefined when it is done or there is nothing to take over. Throws a Problem while it must not go on.
   */
  advance(ports: TakeoverPorts): Promise<string | undefined>;
}

/** Read like any file: `belay/v1` documents are checked and matched, and the rest are declared objects. */
export interface TranslatedBatch extends DocumentBatch {
  edits?: readonly ObjectEdit[];
  takeover?: Takeover;
}

/** Turns another tool's documents into Belay's own, and into the objects that the tool would have generated. */
export interface Translator<Result extends TranslatedBatch = TranslatedBatch> {
  /** A claimed document never reaches the cluster. This is asked of every document, so it must be cheap. */
  claims(document: unknown): boolean;
  /** Called on each read that has a claimed document. Give a batch an `origin`, so that a revert edits its inputs. */
  translate(documents: readonly ForeignDocument[], objects: ReadonlyMap<string, DeclaredObject>): Promise<Result[]>;
}

type Advice = Pick<Finding, "message" | "remedy">;

/** What the reader needs to know from the folders that use its result. `controller/source-reader.ts` supplies it. */
export interface ReaderExtensions {
  translators: readonly Translator[];
  /** Whether Belay can release this kind of object in stages. */
  isWorkload(object: KubeObject): boolean;
  /** Why the policy cannot release this workload, or undefined if it can. */
  validateAssignment(policy: RolloutSpec, workload: KubeObject): Required<Advice> | undefined;
  /** Errors in the annotations and labels that control how the object is synced. */
  validateAnnotations(object: KubeObject): Advice[];
  /** Errors in an AlertChannel that its schema cannot detect. */
  validateChannel(spec: AlertChannelSpec): FieldError[];
}

/** Everything that one commit or folder says. With an error among its findings it must not be applied. */
export interface Source {
  /** What goes to the cluster, by `keyOf`, in file order. */
  objects: ReadonlyMap<string, DeclaredObject>;
  /** The policy of each workload that has one, by the workload's `keyOf`. */
  policies: ReadonlyMap<string, Policy>;
  providers: ReadonlyMap<string, NamedSpec<MetricProviderSpec>>;
  channels: ReadonlyMap<string, NamedSpec<AlertChannelSpec>>;
  settings: Settings;
  /** Workloads that another controller may still hold. */
  takeovers?: readonly Takeover[];
  findings: Finding[];
}

/** Remembers what it has parsed and rendered, so that reading a tree like the last costs only the difference. */
export interface SourceReader {
  /** The commit's faults are findings. It throws when it cannot tell: a program is missing, a chart server is down. */
  read(tree: Tree, signal?: AbortSignal): Promise<Source>;
  /** A reader that starts with what this one remembers, for reading other trees without making this one forget. */
  fork(): SourceReader;
}
