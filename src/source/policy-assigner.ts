import type { KubeObject } from "../base/object.ts";
import type { Finding } from "../base/problem.ts";
import { workloadId } from "../base/workload-id.ts";
import {
  POLICY_ANNOTATION,
  type PolicyDocument,
  type PolicyMatch,
  type PolicyTarget,
  policyMatcher,
} from "../policy/match.ts";
import type { Policy } from "../policy/schema/rollout.ts";
import type { ObjectEntry } from "./contents.ts";
import { catalogOf, type PolicyCatalog } from "./documents/catalog.ts";
import { type BelayDocument, specFinding } from "./documents/documents.ts";
import type { ObjectSet } from "./object-set.ts";
import type { DeclaredObject, ReaderExtensions } from "./port.ts";

export interface PolicyAssignment {
  policies: ReadonlyMap<string, Policy>;
  findings: readonly Finding[];
}

/** Finds each workload's policy, and caches the match. An instance is valid until one of Belay's documents changes. */
export class PolicyAssigner {
  readonly catalog: PolicyCatalog;
  readonly #documents: readonly BelayDocument[];
  readonly #failedUnit: string | undefined;
  readonly #extensions: ReaderExtensions;
  readonly #match: (workload: KubeObject) => PolicyMatch;
  readonly #matches = new WeakMap<KubeObject, PolicyMatch>();
  readonly #policies: Map<PolicyDocument, Policy>;
  #last: { workloads: readonly ObjectEntry[]; isPartial: boolean; assignment: PolicyAssignment } | undefined;

  /** `failedUnit` is a unit that cannot be read, and may hold what the documents refer to. */
  constructor(
    documents: readonly BelayDocument[],
    failedUnit: string | undefined,
    extensions: ReaderExtensions,
    earlier?: PolicyAssigner,
  ) {
    this.#failedUnit = failedUnit;
    this.#extensions = extensions;
    this.#documents = documents;
    this.catalog = catalogOf(documents, extensions, failedUnit);
    this.#match = policyMatcher(this.catalog.policies);
    const before = earlier ? earlier.#policies : undefined;
    const policyOf = (document: PolicyDocument): Policy =>
      before?.get(document) ?? { name: document.name, ...document.spec };
    this.#policies = new Map(this.catalog.policies.map((document) => [document, policyOf(document)]));
  }

  isFor(documents: readonly BelayDocument[], failedUnit: string | undefined): boolean {
    if (failedUnit !== this.#failedUnit) return false;
    return documents.length === this.#documents.length && documents.every((one, at) => one === this.#documents[at]);
  }

  #matchOf(workload: KubeObject): PolicyMatch {
    const known = this.#matches.get(workload);
    if (known) return known;
    const match = this.#match(workload);
    const error = match.policy && this.#extensions.validateAssignment(match.policy.spec, workload);
    if (error) match.error = { ...error, message: `cannot use the policy ${match.policy?.name}: ${error.message}` };
    this.#matches.set(workload, match);
    return match;
  }

  /** `isPartial` says that a file could not be read. A target may match its objects, so none is reported unused. */
  assign({ workloads }: ObjectSet, isPartial: boolean): PolicyAssignment {
    const last = this.#last;
    const isUnchanged =
      last?.isPartial === isPartial &&
      last.workloads.length === workloads.length &&
      workloads.every(
        (entry, at) => entry === last.workloads[at] || this.#haveSameMatch(last.workloads[at] as ObjectEntry, entry),
      );
    const assignment = isUnchanged ? last.assignment : this.#assignAll(workloads, isPartial);
    this.#last = { workloads, isPartial, assignment };
    return assignment;
  }

  #haveSameMatch(a: ObjectEntry, b: ObjectEntry): boolean {
    const [before, after] = [this.#matchOf(a.declared.object), this.#matchOf(b.declared.object)];
    if (a.key !== b.key || before.error || after.error || before.policy !== after.policy) return false;
    return before.targets.length === after.targets.length && before.targets.every((one) => after.targets.includes(one));
  }

  /** For a workload that cannot get a policy: its own unit, or else the one that the policy is in or may be in. */
  #unitToFail({ object, unit }: DeclaredObject): string | undefined {
    if (unit !== undefined) return unit;
    const { policies, policyDocuments } = this.catalog;
    const wanted = object.metadata.annotations?.[POLICY_ANNOTATION];
    if (wanted && !policyDocuments.has(wanted)) return this.#failedUnit;
    const { policy, targets } = this.#matchOf(object);
    const isInvolved = (one: PolicyDocument): boolean => {
      if (policy) return one === policy;
      return wanted ? one.name === wanted : one.spec.targets.some((target) => targets.includes(target));
    };
    return policies.findLast((one) => one.unit !== undefined && isInvolved(one))?.unit;
  }

  #assignAll(workloads: readonly ObjectEntry[], isPartial: boolean): PolicyAssignment {
    const assignment = { policies: new Map<string, Policy>(), findings: [] as Finding[] };
    const used = new Set<PolicyTarget>();
    for (const { key, declared } of workloads) {
      const { policy, error, targets } = this.#matchOf(declared.object);
      for (const target of targets) used.add(target);
      if (policy) assignment.policies.set(key, this.#policies.get(policy) as Policy);
      if (!error) continue;
      const message = `${workloadId(declared.object)} ${error.message}`;
      const unit = this.#unitToFail(declared);
      assignment.findings.push({
        severity: "error",
        message,
        remedy: error.remedy,
        at: declared.at,
        ...(unit && { unit }),
      });
    }
    for (const policy of isPartial ? [] : this.catalog.policies) {
      for (const [index, target] of policy.spec.targets.entries()) {
        if (used.has(target)) continue;
        const error = { message: "matches no workload", remedy: "Check its kind, namespace, name and labels." };
        assignment.findings.push(specFinding(policy, { ...error, path: ["targets", index], severity: "warning" }));
      }
    }
    return assignment;
  }
}
