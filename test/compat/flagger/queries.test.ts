import { expect, it } from "vitest";
import { read } from "../../source/repository.ts";
import { workload } from "../../support/manifests.ts";
import { canary, flaggerDocument, translated } from "./documents.ts";

const metrics = [{ name: "m", templateRef: { name: "t" }, templateVariables: { who: "web" }, threshold: 1 }];
const template = (query: string, type = "prometheus") =>
  flaggerDocument("MetricTemplate", "t", {
    query,
    provider: { type, address: "http://metrics", secretRef: { name: "s" } },
  });

async function renamed(query: string, type?: string, spec = {}) {
  const { policy, said } = await translated(canary(spec, { metrics }), template(query, type));
  return { query: policy?.analysis.metrics[0]?.query, said: said.join("\n") };
}

it.each([
  ['a{destination_workload="{{ target }}"}[{{ interval }}]', 'a{destination_workload="{{ workload }}"}[1m]'],
  ['a{deployment="web"}', 'a{deployment="{{ workload }}"}'],
  ['a{deployment=~"{{ name }}|other"}', 'a{deployment=~"{{ workload }}|other"}'],
  [
    'a{workload="{{ service }}"} / b{workload="{{ variables.who }}"}',
    'a{workload="{{ workload }}"} / b{workload="{{ workload }}"}',
  ],
  ['a{pod=~"{{ target }}-[0-9a-zA-Z]+(-[0-9a-zA-Z]+)"}', 'a{pod=~"{{ pods }}"}'],
  ['a{pod=~"web-.*",pod!~"web-primary-.*"}', 'a{pod=~"{{ pods }}",pod!~"web-primary-.*"}'],
  ['a{pod=~"web-.+"} - a{pod=~"web-primary-.+"}', 'a{pod=~"{{ pods }}"} - a{pod=~"{{ stable.pods }}"}'],
  [
    'a{deployment="web"} - a{deployment="{{ target }}-primary"}',
    'a{deployment="{{ workload }}"} - a{deployment="web"}',
  ],
  ['a{job="{{ target }}-canary"} - a{job="{{ target }}-primary"}', 'a{job="web-canary"} - a{job="web-primary"}'],
  [
    'web_total{container="{{ target }}",path="/web",job="web-canary"}',
    'web_total{container="web",path="/web",job="web-canary"}',
  ],
  ['a{deployment="{{ printf "%s" target }}",peer="web-db"}', 'a{deployment="{{ workload }}",peer="web-db"}'],
])("rewrites %s with no warning", async (query, expected) => {
  expect(await renamed(query)).toEqual({ query: expected, said: "" });
});

it.each([
  ['a{app="{{ target }}"}', 'a{app="web",belay_track="canary"}', "by the pod label belay/track"],
  [
    'a{app="web"} / a{app="web-primary"}',
    'a{app="web",belay_track="canary"} / a{app="web",belay_track!="canary"}',
    "by the pod label belay/track",
  ],
  ["sum(queue_depth)", "sum(queue_depth)", "names no workload or pod"],
  ['a{service="{{ service }}"}', 'a{service="web"}', "names no workload or pod"],
  ['a{deployment="{{ target }}-primary"}', 'a{deployment="web"}', "measures only stable"],
  ['a{job="{{ target }}"}', 'a{job="{{ workload }}"}', "is assumed to have a workload's name in job"],
])("runs %s with a warning", async (query, expected, warning) => {
  expect(await renamed(query)).toEqual({ query: expected, said: expect.stringMatching(`^warning: .*${warning}`) });
});

it.each([
  ['a{component="web"}', "prometheus", "names web in component, which may mean the workload"],
  ['a{pod!~"web-primary-.*"} / b{deployment="{{ target }}"}', "prometheus", 'leaves out "primary" in pod'],
  ['a{destination_app="{{ target }}"}', "prometheus", "selects by destination_app, which is now the same"],
  ['a{namespace="shop",pod!~".*primary.*"}', "prometheus", 'leaves out "primary" in pod'],
  ['a{app=~"api|{{ target }}"}', "prometheus", "selects by app"],
  ["sum:a{pod_name:{{ target }}-primary-*}", "datadog", "names web-primary in pod_name, which will no longer exist"],
])("rejects %s", async (query, type, cause) => {
  expect((await renamed(query, type)).said).toMatch(new RegExp(`^error: .*${cause}.*Select the new version by`));
});

it("does not mistake a namespace for a workload of the same name", async () => {
  const inWeb = (object) => ({ ...object, metadata: { ...object.metadata, namespace: "web" } });
  const objects = [
    canary({}, { metrics }),
    template('a{tenant="{{ namespace }}",deployment="{{ target }}"}'),
    workload("web:v1"),
  ];
  const { policies } = await read({ "all.yaml": objects.map(inWeb) });
  expect([...policies.values()][0].analysis.metrics[0].query).toBe('a{tenant="web",deployment="{{ workload }}"}');
});

it("reports the line within the query", async () => {
  const { said } = await read({
    "a.yaml": [canary({}, { metrics }), workload("web:v1")],
    "t.yaml": template('a{\n  x="1",\n  component="web"\n}\n'),
  });
  expect(said).toEqual([
    expect.stringMatching(/^error: t.yaml:10: MetricTemplate t: spec.query \(for the Canary shop\/web\) names web/),
  ]);
});

it("rewrites the names of a router's generated objects", async () => {
  const query = 'a{envoy_cluster_name=~"{{ namespace }}-{{ target }}-canaryupstream-[0-9a-zA-Z-]+_[0-9a-zA-Z-]+"}';
  expect((await renamed(query, "prometheus", { provider: "gloo" })).query).toBe(
    'a{envoy_cluster_name=~"shop-web-primaryupstream-80-belay-canary_[0-9a-zA-Z-]+"}',
  );
});

it("rejects a query by workload name for a DaemonSet, whose versions share one name", async () => {
  const document = canary({ targetRef: { kind: "DaemonSet", name: "web" } }, { metrics });
  const agent = workload("web:v1", { kind: "DaemonSet" });
  const { said } = await read({ "a.yaml": [document, agent, template('a{workload="{{ target }}"}')] });
  expect(said.join()).toContain("selects by workload, which is now the same for both versions");
});

it("keeps Graphite's spelling of an interval in the query, and waits for its first whole period", async () => {
  const { policy, said } = await translated(
    canary({}, { metrics: [{ ...metrics[0], interval: "1min" }] }),
    template("target=summarize(hits.{{ target }}-canary, '{{ interval }}')", "graphite"),
  );
  expect(said).toEqual([]);
  expect(policy.analysis).toMatchObject({
    noData: { timeout: "2m20s" },
    metrics: [{ query: "target=summarize(hits.web-canary, '1min')", window: "1m" }],
  });
});

it("leaves the window of a metric with no interval to be fitted to the scrape interval", async () => {
  const { policy } = await translated(canary({}, { metrics: [{ name: "request-success-rate", threshold: 99 }] }));
  expect(policy.analysis.metrics[0].window).toBeUndefined();
});
