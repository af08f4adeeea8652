import { deepEqual } from "../base/digest.ts";
import type { NamedSpec, Source } from "../source/port.ts";

function findDifferingKey<Value>(
  a: ReadonlyMap<string, Value>,
  b: ReadonlyMap<string, Value>,
  content: (value: Value) => unknown,
): string | undefined {
  const contentOf = (value: Value | undefined): unknown => value && content(value);
  return [...a.keys(), ...b.keys()].find((key) => !deepEqual(contentOf(a.get(key)), contentOf(b.get(key))));
}

/** Describes a policy or other Belay document that differs between two sources, if there is one. */
export function findChangedBelayDocument(a: Source, b: Source): string | undefined {
  const content = ({ namespace, spec }: NamedSpec<unknown>): unknown => [namespace, spec];
  const workload = findDifferingKey(a.policies, b.policies, (policy) => policy);
  if (workload) return `the policy ${(a.policies.get(workload) ?? b.policies.get(workload))?.name}`;
  const provider = findDifferingKey<NamedSpec<unknown>>(a.providers, b.providers, content);
  if (provider) return `the MetricProvider ${provider}`;
  const channel = findDifferingKey<NamedSpec<unknown>>(a.channels, b.channels, content);
  if (channel) return `the AlertChannel ${channel}`;
  return deepEqual(a.settings, b.settings) ? undefined : "the Settings";
}
