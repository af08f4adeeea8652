// Validates a policy's `traffic` and stages against the capabilities of its router.
import { z } from "zod";
import type { FieldError } from "../base/problem.ts";
import { didYouMean } from "../base/suggest.ts";
import type { Stage } from "../policy/schema/rollout.ts";
import type { Affinity, MatchSpec, Traffic } from "../policy/schema/traffic.ts";
import { headersOf, MAX_COOKIES } from "./conditions.ts";
import type { Split } from "./port.ts";
import { ROUTERS } from "./registry.ts";
import type { Precision, Router } from "./router.ts";

/** One thing that a policy needs from its router. */
interface Requirement {
  path: FieldError["path"];
  /** Returns what the router cannot do, as a phrase to follow "cannot", or undefined if it meets the requirement. */
  unsupportedBy(router: Router, traffic: Traffic): string | undefined;
}

const MATCHED_ON: Record<keyof MatchSpec, string> = {
  headers: "headers",
  cookies: "cookies",
  query: "query parameters",
  path: "paths",
  method: "methods",
  sourceLabels: "the caller's labels",
};

function isWithin(precision: Precision, percent: number): boolean {
  const steps = percent * (precision === "fine" ? 100 : 1);
  return Math.abs(steps - Math.round(steps)) < 1e-6;
}

function unsupportedWeight({ capabilities }: Router, percent: number): string | undefined {
  if (isWithin(capabilities.weight, percent)) return undefined;
  return `split off ${percent}%: it takes ${capabilities.weight === "fine" ? "two decimals at most" : "whole percents"}`;
}

function unsupportedMirror({ capabilities: { mirror } }: Router, percent: number): string | undefined {
  if (percent === 0) return undefined;
  if (!mirror) return "mirror requests";
  return (mirror === "all" ? percent === 100 : isWithin(mirror, percent))
    ? undefined
    : `mirror ${percent}% of requests`;
}

function unsupportedMatch({ capabilities }: Router, match: MatchSpec): string | undefined {
  const fields = (Object.keys(match) as (keyof MatchSpec)[]).filter(
    (field) => Object.keys(match[field] ?? {}).length > 0,
  );
  const missing = fields.filter((field) => !capabilities.match.includes(field));
  if (missing.length > 0) return `match on ${missing.map((field) => MATCHED_ON[field]).join(" or ")}`;
  if (Object.keys(match.cookies ?? {}).length > MAX_COOKIES) return `match on over ${MAX_COOKIES} cookies at once`;
  const names = headersOf(match).map(([name]) => name);
  const repeated = names.find((name, index) => names.indexOf(name) !== index);
  return repeated && `put two conditions on the header ${repeated}`;
}

/** These fields have defaults, so their presence does not show that the user set them. They are never reported. */
const DEFAULTED_AFFINITY_FIELDS: (keyof Affinity)[] = ["cookie", "maxAge", "path"];

function unsupportedAffinity({ capabilities }: Router, affinity: Affinity): string | undefined {
  const honoured = capabilities.affinity;
  if (!honoured) return "keep clients on one side";
  const asked = (Object.keys(affinity) as (keyof Affinity)[]).filter((field) => affinity[field]);
  const missing = asked.filter((field) => !honoured.includes(field) && !DEFAULTED_AFFINITY_FIELDS.includes(field));
  return missing.length > 0 ? `give its cookie ${missing.join(" or ")}` : undefined;
}

function stageRequirementsOf(stage: Stage, index: number, sticky: boolean): Requirement[] {
  const mirror = stage.mirror === true ? 100 : stage.mirror || 0;
  const split: Split = { weight: stage.weight ?? 0, match: stage.match ?? [], mirror, sticky };
  const parts: Requirement[] = [
    { path: ["stages", index, "weight"], unsupportedBy: (router) => unsupportedWeight(router, split.weight) },
    { path: ["stages", index, "mirror"], unsupportedBy: (router) => unsupportedMirror(router, mirror) },
    {
      path: ["stages", index, "match"],
      unsupportedBy: (router) => split.match.map((match) => unsupportedMatch(router, match)).find(Boolean),
    },
  ];
  const whole: Requirement = {
    path: ["stages", index],
    unsupportedBy: (router, traffic) =>
      parts.some((part) => part.unsupportedBy(router, traffic)) ? undefined : router.whyUnsupported?.(split, traffic),
  };
  return [...parts, whole];
}

function requirementsOf({ affinity, handback }: Traffic, stages: Stage[]): Requirement[] {
  return [
    { path: ["traffic", "affinity"], unsupportedBy: (router) => affinity && unsupportedAffinity(router, affinity) },
    {
      path: ["traffic", "handback", "step"],
      unsupportedBy: (router) => handback && unsupportedWeight(router, handback.step),
    },
    ...stages.flatMap((stage, index) => stageRequirementsOf(stage, index, affinity !== undefined)),
  ];
}

/** Returns the other routers that support the whole policy or, if none does, the stage or setting in question. */
function capableRouters(requirement: Requirement, requirements: Requirement[], traffic: Traffic): string[] {
  const meeting = (all: Requirement[]): string[] =>
    [...ROUTERS]
      .filter(([name]) => name !== traffic.router)
      .filter(([, router]) => all.every(({ unsupportedBy }) => !unsupportedBy(router, { ...traffic, options: {} })))
      .map(([name, { retired }]) => (retired ? `${name} (retired)` : name));
  const sameStage = requirements.filter(
    ({ path }) => path[0] === requirement.path[0] && path[1] === requirement.path[1],
  );
  return [meeting(requirements), meeting(sameStage)].find((names) => names.length > 0) ?? [];
}

function validateCapabilities(router: Router, traffic: Traffic, stages: Stage[]): FieldError[] {
  const requirements = requirementsOf(traffic, stages);
  return requirements.flatMap((requirement) => {
    const unsupported = requirement.unsupportedBy(router, traffic);
    if (!unsupported) return [];
    const capable = capableRouters(requirement, requirements, traffic);
    const remedy = capable.length > 0 ? `Routers that can: ${capable.join(", ")}.` : "No router can: ask for less.";
    return [{ path: requirement.path, message: `router ${traffic.router} cannot ${unsupported}`, remedy }];
  });
}

function validateOptions({ options = z.strictObject({}) }: Router, traffic: Traffic): FieldError[] {
  const known = Object.keys(options.shape);
  return (options.safeParse(traffic.options).error?.issues ?? []).flatMap((issue): FieldError[] => {
    const path = ["traffic", "options", ...issue.path.map(String)];
    if (issue.code !== "unrecognized_keys") return [{ path, message: issue.message }];
    return issue.keys.map((key) => ({
      path: [...path, key],
      message: `router ${traffic.router} has no option "${key}"`,
      remedy: known.length > 0 ? didYouMean(key, known) : "It takes none.",
    }));
  });
}

function validateMetricsSource(router: Router, { router: name, metrics }: Traffic): FieldError[] {
  const routed = router.routeKinds.length > 0;
  const meshes = [...ROUTERS].filter(([, { hasWorkloadSeries }]) => routed && hasWorkloadSeries).map(([mesh]) => mesh);
  const known = [...new Set([name, ...meshes])];
  if (metrics === undefined || known.includes(metrics)) return [];
  const message = `router ${name} cannot be measured by the series of "${metrics}"`;
  return [{ path: ["traffic", "metrics"], message, remedy: didYouMean(metrics, known) }];
}

/** Reports everything in a policy that its router does not know or cannot express. Paths are relative to `spec`. */
export function validateTraffic(traffic: Traffic, stages: Stage[]): FieldError[] {
  const router = ROUTERS.get(traffic.router);
  if (!router) {
    const remedy = didYouMean(traffic.router, [...ROUTERS.keys()]);
    return [{ path: ["traffic", "router"], message: `there is no router "${traffic.router}"`, remedy }];
  }
  const badOptions = validateOptions(router, traffic);
  const asked = badOptions.length > 0 ? { ...traffic, options: {} } : traffic;
  return [...badOptions, ...validateMetricsSource(router, traffic), ...validateCapabilities(router, asked, stages)];
}
