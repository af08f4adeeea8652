// Finds the policies that attach to a Service or a route by `targetRefs`, as Gateway API's and its vendors' do. They
// carry TLS, authentication and limits, and know nothing of the canary's Service or of the rules that a release adds.

import { deepEqual } from "../base/digest.ts";
import { describeRef, groupOf, type KubeObject, nameWithSuffix, refOf } from "../base/object.ts";
import type { Problem } from "../base/problem.ts";
import type { KindRef } from "../cluster/port.ts";
import { isKind, refersTo, routeError, siblingObject, specOf } from "./objects.ts";
import type { RouteContext } from "./port.ts";
import type { RouteSearch } from "./router.ts";

interface TargetRef {
  group?: string;
  kind?: string;
  name?: string;
  namespace?: string;
  /** A port of a Service, or a rule of a route. */
  sectionName?: string;
}

function targetsOf(policy: KubeObject): TargetRef[] {
  const { targetRefs, targetRef } = specOf<{ targetRefs: TargetRef[]; targetRef: TargetRef }>(policy);
  return [targetRefs, targetRef].flat().filter((ref): ref is TargetRef => ref?.kind !== undefined);
}

/** Vendors each have kinds of their own, so a policy is known by its fields. */
export function isPolicy(object: KubeObject): boolean {
  return /(Policy|Authentication|Plugin|Filter|Extension)$/.test(object.kind) && targetsOf(object).length > 0;
}

function refsTo(policy: KubeObject, target: KubeObject): TargetRef[] {
  const group = groupOf(target.apiVersion);
  return targetsOf(policy).filter(
    (ref) =>
      ref.kind === target.kind && (ref.group ?? group).replace(/^core$/, "") === group && refersTo(ref, policy, target),
  );
}

/** Whether a policy applies to a Service. APIs differ in how a policy names one. */
export type AppliesTo = (policy: KubeObject, service: KubeObject) => boolean;

const byTargetRefs: AppliesTo = (policy, service) => isPolicy(policy) && refsTo(policy, service).length > 0;

function renamed(service: KubeObject, name: string): KubeObject {
  return { ...service, metadata: { ...service.metadata, name } };
}

/** Whether the object is a policy on the Service, or one that the user wrote for the canary's Service. */
export function isServicePolicy(object: KubeObject, { service }: RouteSearch, appliesTo = byTargetRefs): boolean {
  const canary = renamed(service, nameWithSuffix(service.metadata.name, "canary"));
  return [service, canary].some((target) => appliesTo(object, target));
}

/** Whether the object is a policy on that rule of the route, or with no name given, on any one rule. */
export function isRulePolicy(object: KubeObject, route: KubeObject, rule?: string): boolean {
  return isPolicy(object) && refsTo(object, route).some(({ sectionName: own }) => own && own === (rule ?? own));
}

/**
 * The policies on the Service that the canary's Service lacks. A policy for the canary alone stands in for one of its
 * kind: the one that it is a copy of or, since the user may have adapted it, any other.
 */
function policiesWithoutCounterpart(
  { routes, service, canaryService }: RouteContext,
  appliesTo: AppliesTo,
): KubeObject[] {
  const canary = renamed(service, canaryService);
  const lacking = routes.filter((policy) => appliesTo(policy, service) && !appliesTo(policy, canary));
  for (const copy of routes.filter((policy) => appliesTo(policy, canary) && !appliesTo(policy, service))) {
    const spec: unknown = JSON.parse(JSON.stringify(copy.spec).replaceAll(canaryService, service.metadata.name));
    const ofKind = lacking.filter((policy) => isKind(policy, copy));
    const original = ofKind.find((policy) => deepEqual(policy.spec, spec)) ?? ofKind[0];
    if (original) lacking.splice(lacking.indexOf(original), 1);
  }
  return lacking;
}

function notCoveredError(policy: KubeObject, service: KubeObject, remedy: string): Problem {
  const cause = `applies to ${describeRef(refOf(service))}, and would not apply to the canary's Service`;
  return routeError(policy, cause, remedy);
}

/** Throws for a policy that the canary would lack. It is for policies that name a Service other than by `targetRefs`. */
export function assertCanaryCovered(context: RouteContext, appliesTo: AppliesTo): void {
  const [policy] = policiesWithoutCounterpart(context, appliesTo);
  if (policy)
    throw notCoveredError(policy, context.service, `Commit a copy of it for the Service ${context.canaryService}.`);
}

/**
 * Returns a copy, for the canary's Service, of each policy on the Service. Throws for a policy that is not of the
 * `copied` kinds, since clean-up looks only for kinds that it knows. Neither happens if git has the canary's policy.
 */
export function canaryPolicies(context: RouteContext, copied: KindRef[]): KubeObject[] {
  const { service, canaryService } = context;
  return policiesWithoutCounterpart(context, byTargetRefs).map((policy) => {
    if (!copied.some(({ apiVersion, kind }) => apiVersion === policy.apiVersion && kind === policy.kind)) {
      const remedy = `Add the Service ${canaryService} to its targets, or commit a copy of it for that Service.`;
      throw notCoveredError(policy, service, remedy);
    }
    const targetRefs = refsTo(policy, service).map((ref) => ({ ...ref, name: canaryService }));
    // Several Services of one policy may be released at the same time.
    const name = nameWithSuffix(`${policy.metadata.name}-${service.metadata.name}`, "canary");
    return siblingObject(policy, name, { ...specOf(policy), targetRefs });
  });
}
