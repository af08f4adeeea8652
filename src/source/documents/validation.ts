import { validateAnalysis, validateMetricProvider } from "../../analysis/validation.ts";
import type { FieldError } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { validateHook } from "../../hooks/validation.ts";
import { policyFaults, stagesOf } from "../../policy/release-plan.ts";
import type { RolloutSpec } from "../../policy/schema/rollout.ts";
import { validateWindow } from "../../policy/windows.ts";
import { validateTraffic } from "../../traffic/validation.ts";
import type { ReaderExtensions } from "../port.ts";
import type { BelayDocument, BelayKind } from "./documents.ts";

/** What a policy may refer to, by name. */
export interface NamedDocuments {
  providers: ReadonlyMap<string, BelayDocument<"MetricProvider">>;
  channels: ReadonlyMap<string, BelayDocument<"AlertChannel">>;
}

function validateEach<Item>(field: string, items: readonly Item[], check: (item: Item) => FieldError[]): FieldError[] {
  return items.flatMap((item, index) =>
    check(item).map((fault) => ({ ...fault, path: [field, index, ...fault.path] })),
  );
}

function validateRolloutPolicy(policy: RolloutSpec, { providers, channels }: NamedDocuments): FieldError[] {
  const alertFaults = ({ channel }: RolloutSpec["alerts"][number]): FieldError[] => {
    if (channels.has(channel)) return [];
    const remedy = channels.size > 0 ? didYouMean(channel, [...channels.keys()]) : "Add one.";
    return [{ path: ["channel"], message: `there is no AlertChannel named ${JSON.stringify(channel)}`, remedy }];
  };
  return [
    ...policyFaults(policy),
    ...validateTraffic(policy.traffic, stagesOf(policy)),
    ...validateAnalysis(policy.analysis, providers),
    ...validateEach("hooks", policy.hooks, validateHook),
    ...validateEach("windows", policy.windows, validateWindow),
    ...validateEach("alerts", policy.alerts, alertFaults),
  ];
}

const VALIDATORS: {
  [Kind in BelayKind]?: (
    spec: BelayDocument<Kind>["spec"],
    known: NamedDocuments,
    extensions: ReaderExtensions,
  ) => FieldError[];
} = {
  RolloutPolicy: validateRolloutPolicy,
  MetricProvider: validateMetricProvider,
  AlertChannel: (spec, _known, extensions) => extensions.validateChannel(spec),
  Settings: ({ freezes }) => validateEach("freezes", freezes, validateWindow),
};

/** What the schema cannot see: fields that do not fit together, and names that lead nowhere. */
export function validateDocument<Kind extends BelayKind>(
  { kind, spec }: BelayDocument<Kind>,
  known: NamedDocuments,
  extensions: ReaderExtensions,
): FieldError[] {
  return VALIDATORS[kind]?.(spec, known, extensions) ?? [];
}
