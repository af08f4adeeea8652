import { analysisFaults, providerFaults } from "../analysis/faults.ts";
import { suggest } from "../base/nearest.ts";
import type { FieldFault } from "../base/problem.ts";
import { hookFaults } from "../hooks/faults.ts";
import type { ReaderExtensions } from "../source/port.ts";
import { trafficFaults } from "../traffic/faults.ts";
import type { OwnDocument, OwnKind } from "./documents.ts";
import { policyFaults, stagesOf } from "./release-plan.ts";
import type { RolloutSpec } from "./schema/rollout.ts";
import { windowFaults } from "./windows.ts";

/** What a policy may refer to, by name. */
export interface Known {
  providers: ReadonlyMap<string, OwnDocument<"MetricProvider">>;
  channels: ReadonlyMap<string, OwnDocument<"AlertChannel">>;
}

function eachOf<Item>(field: string, items: readonly Item[], check: (item: Item) => FieldFault[]): FieldFault[] {
  return items.flatMap((item, index) =>
    check(item).map((fault) => ({ ...fault, path: [field, index, ...fault.path] })),
  );
}

function rolloutFaults(policy: RolloutSpec, { providers, channels }: Known): FieldFault[] {
  const alertFaults = ({ channel }: RolloutSpec["alerts"][number]): FieldFault[] => {
    if (channels.has(channel)) return [];
    const remedy = channels.size > 0 ? suggest(channel, [...channels.keys()]) : "Add one.";
    return [{ path: ["channel"], message: `there is no AlertChannel named ${JSON.stringify(channel)}`, remedy }];
  };
  return [
    ...policyFaults(policy),
    ...trafficFaults(policy.traffic, stagesOf(policy)),
    ...analysisFaults(policy.analysis, providers),
    ...eachOf("hooks", policy.hooks, hookFaults),
    ...eachOf("windows", policy.windows, windowFaults),
    ...eachOf("alerts", policy.alerts, alertFaults),
  ];
}

const CHECKS: {
  [Kind in OwnKind]?: (spec: OwnDocument<Kind>["spec"], known: Known, extensions: ReaderExtensions) => FieldFault[];
} = {
  RolloutPolicy: rolloutFaults,
  MetricProvider: providerFaults,
  AlertChannel: (spec, _known, extensions) => extensions.validateChannel(spec),
  Settings: ({ freezes }) => eachOf("freezes", freezes, windowFaults),
};

/** What the schema cannot see: fields that do not fit together, and names that lead nowhere. */
export function documentFaults<Kind extends OwnKind>(
  { kind, spec }: OwnDocument<Kind>,
  known: Known,
  extensions: ReaderExtensions,
): FieldFault[] {
  return CHECKS[kind]?.(spec, known, extensions) ?? [];
}
