// Reads and edits the parts that every kind of workload has: its spec, pod template and selector.
import { hasLabels, type KubeObject } from "./object.ts";

export interface Container {
  name: string;
  image?: string;
  ports?: { name?: string; containerPort: number }[];
}

export interface PodTemplate {
  metadata?: { labels?: Record<string, string>; annotations?: Record<string, string> };
  spec?: { containers?: Container[]; initContainers?: Container[]; [field: string]: unknown };
}

export interface LabelSelector {
  matchLabels?: Record<string, string>;
  matchExpressions?: { key: string; operator: string; values?: string[] }[];
}

export interface KubeWorkloadSpec {
  template?: PodTemplate;
  selector?: LabelSelector;
  replicas?: number;
  paused?: boolean;
  [field: string]: unknown;
}

/** Restarts pods when only their config changed. It has its own field manager, so that later applies leave it alone. */
export const RESTART_ANNOTATION = "belay/config";

/** The objects in a list. Manifests have not been validated when they get here, so the value may be anything. */
export function listOf<T>(value: T[] | undefined): T[] {
  return Array.isArray(value) ? value.filter((item) => typeof item === "object" && item !== null) : [];
}

export function specOf(object: KubeObject): KubeWorkloadSpec {
  return (object.spec ?? {}) as KubeWorkloadSpec;
}

/** A copy with these fields of `spec` replaced. A field that is undefined is removed. */
export function withSpec(object: KubeObject, fields: KubeWorkloadSpec): KubeObject {
  const entries = Object.entries({ ...specOf(object), ...fields }).filter(([, value]) => value !== undefined);
  return { ...object, spec: Object.fromEntries(entries) };
}

export function withLabels(object: KubeObject, labels: Record<string, string>): KubeObject {
  return { ...object, metadata: { ...object.metadata, labels: { ...object.metadata.labels, ...labels } } };
}

export function containersOf(template: PodTemplate): Container[] {
  return [...listOf(template.spec?.containers), ...listOf(template.spec?.initContainers)];
}

const OPERATORS: Record<string, (key: string, values: string) => string> = {
  In: (key, values) => `${key} in (${values})`,
  NotIn: (key, values) => `${key} notin (${values})`,
  Exists: (key) => key,
  DoesNotExist: (key) => `!${key}`,
};

/** The selector in the form of a `labelSelector` query parameter. */
export function selectorText({ matchLabels = {}, matchExpressions }: LabelSelector = {}): string {
  return [
    ...Object.entries(matchLabels).map(([key, value]) => `${key}=${value}`),
    ...listOf(matchExpressions).flatMap(
      ({ key, operator, values = [] }) => OPERATORS[operator]?.(key, `${values}`) ?? [],
    ),
  ].join(",");
}

/** Only a node's selector may have `Gt` and `Lt`. */
const REQUIREMENTS: Record<string, (value: string | undefined, values: string[]) => boolean> = {
  In: (value, values) => value !== undefined && values.includes(value),
  NotIn: (value, values) => value === undefined || !values.includes(value),
  Exists: (value) => value !== undefined,
  DoesNotExist: (value) => value === undefined,
  Gt: (value, [bound]) => Number(value) > Number(bound),
  Lt: (value, [bound]) => Number(value) < Number(bound),
};

/** An empty selector matches any labels. */
export function matchesSelector(selector: LabelSelector, labels: Record<string, string> = {}): boolean {
  return (
    hasLabels(labels, selector.matchLabels ?? {}) &&
    listOf(selector.matchExpressions).every(({ key, operator, values }) =>
      REQUIREMENTS[operator]?.(labels[key], Array.isArray(values) ? values : []),
    )
  );
}

export function templateOf(workload: KubeObject): PodTemplate {
  return specOf(workload).template ?? {};
}

/** Each image once, with those of init containers last. */
export function imagesOf(template: PodTemplate): string[] {
  return [...new Set(containersOf(template).flatMap(({ image }) => (typeof image === "string" ? [image] : [])))];
}
