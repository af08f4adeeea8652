import { validateAnalysis, validateMetricProvider } from "../../analysis/validation.ts";
import type { FieldError } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { validateHook } from "../../hooks/validation.ts";
import { stagesOf, validatePolicyStages } from "../../policy/release-plan.ts";
import type { RolloutSpec } from "../../policy/schema/rollout.ts";
import { validateWindow } from "../../policy/windows.ts";
import { validateTraffic } from "../../traffic/validation.ts";
import type { ReaderExtensions } from "../port.ts";
import { type BelayDocument, isOfKind } from "./documents.ts";
import { unlikelyPolicyValues, unlikelySettings } from "./unlikely-values.ts";

/** What a policy may refer to, by name. */
export interface NamedDocuments {
  providers: ReadonlyMap<string, BelayDocument<"MetricProvider">>;
  channels: ReadonlyMap<string, BelayDocument<"AlertChannel">>;
}

function validateEach<Item>(field: string, items: readonly Item[], check: (item: Item) => FieldError[]): FieldError[] {
  return items.flatMap((item, index) =>
    check(item).map((error) => ({ ...error, path: [field, index, ...error.path] })),
  );
}

function validateRolloutPolicy(policy: RolloutSpec, { providers, channels }: NamedDocuments): FieldError[] {
  const validateAlert = ({ channel }: RolloutSpec["alerts"][number]): FieldError[] => {
    if (channels.has(channel)) return [];
    const remedy = channels.size > 0 ? didYouMean(channel, [...channels.keys()]) : "Add one.";
    return [{ path: ["channel"], message: `there is no AlertChannel named ${JSON.stringify(channel)}`, remedy }];
  };
  return [
    ...validatePolicyStages(policy),
    ...validateTraffic(policy.traffic, stagesOf(policy)),
    ...validateAnalysis(policy.analysis, providers),
    ...validateEach("hooks", policy.hooks, validateHook),
    ...validateEach("windows", policy.windows, validateWindow),
    ...validateEach("alerts", policy.alerts, validateAlert),
    ...unlikelyPolicyValues(policy),
  ];
}

/** Whether the document is a policy that names a provider or a channel which is not known. */
export function lacksReference(document: BelayDocument, { providers, channels }: NamedDocuments): boolean {
  if (!isOfKind(document, "RolloutPolicy")) return false;
  const { analysis, alerts } = document.spec;
  return (
    analysis.metrics.some(({ provider }) => provider !== undefined && !providers.has(provider)) ||
    alerts.some(({ channel }) => !channels.has(channel))
  );
}

/** Finds what a schema cannot: fields that contradict each other, and references to documents that do not exist. */
export function validateDocument(
  document: BelayDocument,
  known: NamedDocuments,
  extensions: ReaderExtensions,
): FieldError[] {
  if (isOfKind(document, "RolloutPolicy")) return validateRolloutPolicy(document.spec, known);
  if (isOfKind(document, "MetricProvider")) return validateMetricProvider(document.spec);
  if (isOfKind(document, "AlertChannel")) return extensions.validateChannel(document.spec);
  if (!isOfKind(document, "Settings")) return [];
  return [...validateEach("freezes", document.spec.freezes, validateWindow), ...unlikelySettings(document.spec)];
}
