import type { KubeObject } from "../base/object.ts";
import type { Finding } from "../base/problem.ts";
import { workloadId } from "../base/workload-id.ts";
import { type Catalog, catalogOf } from "../policy/catalog.ts";
import { type OwnDocument, specFinding } from "../policy/documents.ts";
import { type Match, type PolicyDocument, policyMatcher, type Target } from "../policy/match.ts";
import type { Policy } from "../policy/schema/rollout.ts";
import type { Entry } from "./contents.ts";
import type { Inventory } from "./inventory.ts";
import type { ReaderExtensions } from "./port.ts";

export interface Assignment {
  policies: ReadonlyMap<string, Policy>;
  findings: readonly Finding[];
}

/** Gives workloads their policies. It serves for as long as Belay's documents are unchanged, and remembers each. */
export class Assigner {
  readonly catalog: Catalog;
  readonly #documents: readonly OwnDocument[];
  readonly #extensions: ReaderExtensions;
  readonly #match: (workload: KubeObject) => Match;
  readonly #matches = new WeakMap<KubeObject, Match>();
  readonly #policies: Map<PolicyDocument, Policy>;
  #last: { workloads: readonly Entry[]; isPartial: boolean; assignment: Assignment } | undefined;

  constructor(documents: readonly OwnDocument[], extensions: ReaderExtensions, earlier?: Assigner) {
    this.#extensions = extensions;
    this.#documents = documents;
    this.catalog = catalogOf(documents, extensions);
    this.#match = policyMatcher(this.catalog.policies);
    const before = earlier ? earlier.#policies : undefined;
    const policyOf = (document: PolicyDocument): Policy =>
      before?.get(document) ?? { name: document.name, ...document.spec };
    this.#policies = new Map(this.catalog.policies.map((document) => [document, policyOf(document)]));
  }

  serves(documents: readonly OwnDocument[]): boolean {
    return documents.length === this.#documents.length && documents.every((one, at) => one === this.#documents[at]);
  }

  #matchOf(workload: KubeObject): Match {
    const known = this.#matches.get(workload);
    if (known) return known;
    const match = this.#match(workload);
    const error = match.policy && this.#extensions.validateAssignment(match.policy.spec, workload);
    if (error) match.fault = { ...error, message: `cannot use the policy ${match.policy?.name}: ${error.message}` };
    this.#matches.set(workload, match);
    return match;
  }

  /** When some file could not be read, a target may match what was in it, so none is called idle. */
  assign({ workloads }: Inventory, isPartial: boolean): Assignment {
    const last = this.#last;
    const stands =
      last?.isPartial === isPartial &&
      last.workloads.length === workloads.length &&
      workloads.every(
        (entry, at) => entry === last.workloads[at] || this.#matchAlike(last.workloads[at] as Entry, entry),
      );
    const assignment = stands ? last.assignment : this.#assignAll(workloads, isPartial);
    this.#last = { workloads, isPartial, assignment };
    return assignment;
  }

  #matchAlike(a: Entry, b: Entry): boolean {
    const [before, after] = [this.#matchOf(a.declared.object), this.#matchOf(b.declared.object)];
    if (a.key !== b.key || before.fault || after.fault || before.policy !== after.policy) return false;
    return before.targets.length === after.targets.length && before.targets.every((one) => after.targets.includes(one));
  }

  #assignAll(workloads: readonly Entry[], isPartial: boolean): Assignment {
    const assignment = { policies: new Map<string, Policy>(), findings: [] as Finding[] };
    const used = new Set<Target>();
    for (const { key, declared } of workloads) {
      const { policy, fault, targets } = this.#matchOf(declared.object);
      for (const target of targets) used.add(target);
      if (policy) assignment.policies.set(key, this.#policies.get(policy) as Policy);
      if (!fault) continue;
      const message = `${workloadId(declared.object)} ${fault.message}`;
      assignment.findings.push({ severity: "error", message, remedy: fault.remedy, at: declared.at });
    }
    for (const policy of isPartial ? [] : this.catalog.policies) {
      for (const [index, target] of policy.spec.targets.entries()) {
        if (used.has(target)) continue;
        const fault = { message: "matches no workload", remedy: "Check its kind, namespace, name and labels." };
        assignment.findings.push(specFinding(policy, { ...fault, path: ["targets", index], severity: "warning" }));
      }
    }
    return assignment;
  }
}
