import { describe, it } from "vitest";
import { objectRules, ownershipRules } from "./api-rules.ts";
import type { Rule, Subject } from "./subject.ts";
import { deploymentRules, otherKindRules } from "./workload-rules.ts";

/**
 * The Kubernetes behaviour that Belay relies on. The same rules run against a real three-node cluster and against the
 * sandbox.
 */
export function clusterContract(open: () => Promise<Subject>): void {
  const rule: Rule = (name, check) => it(name, async () => check(await open()));
  describe("objects", () => objectRules(rule));
  describe("field ownership", () => ownershipRules(rule));
  describe("Deployments", () => deploymentRules(rule));
  describe("other workloads", () => otherKindRules(rule));
}
