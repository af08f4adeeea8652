// What a commit declares, and the reader that works it out.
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
import type { RemoteSources, RemoteVersion } from "./remote/port.ts";
import type { DocumentBatch, RenderOrigin } from "./renderers/batch.ts";
import type { Renderer, RenderTarget } from "./renderers/port.ts";
import type { ForeignDocument, Interpreter } from "./units/port.ts";

export interface DeclaredObject {
  /** Has the default namespace, unless it is cluster-scoped. While unchanged, it is the same object in every read. */
  object: KubeObject;
  /** The object exactly as it was read or rendered. */
  asRead: KubeObject;
  at: SourceLocation;
  /** Absent when the object is simply written at `at`. */
  origin?: RenderOrigin;
  /** The values that SOPS encrypts in git, or that were rendered from one. They are as secret as a Secret's. */
  decrypted?: readonly ValuePath[];
  /** Whether any other definition of the object would have taken this one's place. */
  isFallback?: boolean;
  /** The `id` of the unit that gives the object, if one does. */
  unit?: string;
}

/**
 * An Include or a HelmChart: objects that wait, pause and fail together. A unit that another one declares has that
 * one's `dependsOn` added to its own, and is suspended or manual if that one is.
 */
export interface SourceUnit {
  /** `namespace/Kind/name` of the document as it is written, such as `flux-system/Kustomization/apps`. */
  id: string;
  at: SourceLocation;
  /** The unit whose output declares this one. */
  parent?: string;
  /** The `keyOf` of its own objects. Empty if it has failed. */
  objects: readonly string[];
  /** Units that must be ready before any object of this one changes. All exist, and they form no cycle. */
  dependsOn: readonly string[];
  /**
   * A unit is ready when it has not failed, its `dependsOn` are ready, its objects are applied, these objects are
   * healthy, and these units are ready. Each of the objects is in the commit.
   */
  readyWhen: { healthy: readonly string[]; units: readonly string[] };
  /** False if an object that leaves the unit, or whose unit is removed, must stay in the cluster. */
  prune: boolean;
  /** Whether the objects stay in the cluster when the unit itself is removed, although `prune` is true. */
  keepOnRemoval?: boolean;
  /** A `manual` unit changes only on `belay sync`. A `suspended` one does not change at all. */
  sync: "automatic" | "manual" | "suspended";
  /**
   * Why the unit could not be read. Its objects, its policies and the units that it declares are then missing from the
   * source, which must not be taken for their removal.
   */
  failure?: string;
  /** Whether its objects come from a chart or from another repository, so that no file of the commit lists them. */
  isGenerated?: boolean;
  /** Set if the unit stands for another tool's document. */
  conversion?: { from: ForeignDocument; to: ParsedDocument };
}

export interface NamedSpec<Spec> {
  name: string;
  namespace?: string;
  spec: Spec;
}

export type { ForeignDocument };

/** A change to one value of a declared object. `key` is the object's `keyOf`. */
export interface ObjectEdit {
  key: string;
  path: ValuePath;
  value: unknown;
}

export interface TakeoverPorts {
  cluster: Cluster;
  clock: Clock;
  signal: AbortSignal;
  /** The objects of the accepted commit. */
  objects: ReadonlyMap<string, DeclaredObject>;
}

/** Takes a workload over from another controller, leaving a plain workload that serves the same version. */
export interface Takeover {
  workload: ObjectRef;
  /** The keys of the objects that no sync or release may touch until the takeover is done, the workload included. */
  objects: readonly string[];
  /**
   * Does every step that is possible now, reading its progress from the cluster. Resolves to what it is waiting for, or
   * to undefined when it is done or there is nothing to take over. Throws a Problem while it is unsafe to continue.
   */
  advance(ports: TakeoverPorts): Promise<string | undefined>;
}

/** Its documents are treated like those of any file: `belay/v1` documents are validated, and the rest are objects. */
export interface TranslatedBatch extends DocumentBatch {
  edits?: readonly ObjectEdit[];
  takeover?: Takeover;
}

/** Turns another tool's documents into Belay's own, and into the objects that the tool would have generated. */
export interface Translator<Result extends TranslatedBatch = TranslatedBatch> {
  /** A claimed document never reaches the cluster. This is asked of every document, so it must be cheap. */
  claims(document: unknown): boolean;
  /** Called on each read with a claimed document. A batch needs an `origin` for a revert to edit its inputs. */
  translate(documents: readonly ForeignDocument[], objects: ReadonlyMap<string, DeclaredObject>): Promise<Result[]>;
}

type ValidationMessage = Pick<Finding, "message" | "remedy">;

/** What the reader needs to know from the folders that use its result. `controller/source-reader.ts` supplies it. */
export interface ReaderExtensions {
  translators: readonly Translator[];
  /** Every one that `interpret` may name. */
  interpreters: readonly Interpreter[];
  /** Whether Belay can release this kind of object in stages. */
  isWorkload(object: KubeObject): boolean;
  /** Why the policy cannot release this workload, or undefined if it can. */
  validateAssignment(policy: RolloutSpec, workload: KubeObject): Required<ValidationMessage> | undefined;
  /** Whether another tool's mark says that the object must not be applied. */
  isSkipped(object: KubeObject): boolean;
  /** Findings about the annotations and labels that control how the object is synced. Each is an error by default. */
  validateAnnotations(object: KubeObject): (ValidationMessage & Partial<Pick<Finding, "severity">>)[];
  /** Errors in an AlertChannel that its schema cannot detect. */
  validateChannel(spec: AlertChannelSpec): FieldError[];
}

/** Everything that one commit or folder declares. It must not be applied if a finding `rejectsCommit`. */
export interface Source {
  /** What goes to the cluster, by `keyOf`, in file order. */
  objects: ReadonlyMap<string, DeclaredObject>;
  /** The `keyOf` of each object that is left out of `objects` on purpose, and must not be pruned for that. */
  skipped?: ReadonlySet<string>;
  /** The policy of each workload that has one, by the workload's `keyOf`. */
  policies: ReadonlyMap<string, Policy>;
  /** Where each RolloutPolicy is declared, by name, whether or not it matches a workload. */
  policyDocuments?: ReadonlyMap<string, SourceLocation>;
  providers: ReadonlyMap<string, NamedSpec<MetricProviderSpec>>;
  channels: ReadonlyMap<string, NamedSpec<AlertChannelSpec>>;
  settings: Settings;
  /** False if the commit has no Settings document, so that `settings` are the defaults. */
  hasSettings?: boolean;
  /** By `id`. Absent unless the commit has an Include, or a HelmChart that waits or is paused. */
  units?: ReadonlyMap<string, SourceUnit>;
  /** Set while a unit has failed. Returns a file from which that unit may give the object, if there is one. */
  findManifest?(object: ObjectRef): string | undefined;
  /** The folders of the repository that the commit includes. Like `--path`, they are this instance's to edit. */
  folders?: readonly string[];
  /** The remote sources whose version the commit leaves open, as with a range or a branch. */
  remotes?: readonly RemoteVersion[];
  /** The tools that the commit is read for, with `--interpret`, and their documents. */
  interpreters?: readonly Interpreter[];
  interpreted?: readonly ForeignDocument[];
  /** Workloads that another controller may still manage. */
  takeovers?: readonly Takeover[];
  findings: Finding[];
}

/** Caches what it has parsed and rendered, so that a read costs only the difference from the previous tree. */
export interface SourceReader {
  readonly renderers: readonly Renderer[];
  /** Shared with every fork. */
  readonly remote: RemoteSources;
  /** Mistakes in the commit are findings. Throws when the commit cannot be judged, as when a chart server is down. */
  read(tree: Tree, signal?: AbortSignal): Promise<Source>;
  /** A reader that starts with this one's cache. Reading other trees with it evicts nothing from this one. */
  fork(target?: RenderTarget & { branch?: string }): SourceReader;
}
