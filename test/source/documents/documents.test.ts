import { expect, test } from "vitest";
import { deployment, policy, read } from "../repository.ts";

const HEAD = "apiVersion: belay/v1\nkind: RolloutPolicy\nmetadata: { name: web }\nspec:\n  targets: [{ name: web }]\n";
const said = async (text: string) => (await read({ "p.yaml": text, "web.yaml": deployment("web") })).said;

test("every error in a document is reported at its own line, with the nearest name", async () => {
  const spec = [
    "  strategy: blue_green",
    "  stages:",
    "    - wieght: 10",
    "    - weight: 10%",
    "      duration: 5",
    "      mirror: often",
    "    - weight: 150",
    "      match: { method: GET, header: { a: b } }",
    "  analysis:",
    "    metrics:",
    "      - min: 99",
  ];
  expect(await said(HEAD + spec.join("\n"))).toEqual([
    'error: p.yaml:6: spec.strategy must be one of auto, canary, blue-green, ab-test, shadow, rolling, recreate. Did you mean "blue-green"?',
    'error: p.yaml:8: spec.stages[0].wieght is not a known field. Did you mean "weight"?',
    "error: p.yaml:9: spec.stages[1].weight must be a number. Write it with no quotes and no %, and with a point for decimals.",
    "error: p.yaml:10: spec.stages[1].duration must be a duration, such as 30s, 5m or 1h30m",
    "error: p.yaml:11: spec.stages[1].mirror must be true or false, or a number",
    "error: p.yaml:12: spec.stages[2].weight must be at most 100",
    'error: p.yaml:13: spec.stages[2].match[0].header is not a known field. Did you mean "headers"?',
    "error: p.yaml:16: spec.analysis.metrics[0].name is required. Add it.",
  ]);
});

test.each([
  ["with a byte-order mark", (text) => Buffer.from(`\uFEFF${text}`)],
  ["with CRLF", (text) => Buffer.from(text.replaceAll("\n", "\r\n"))],
  ["as UTF-16", (text) => Buffer.from(`\uFEFF${text}`, "utf16le")],
])("a policy saved %s means the same, and has its errors on the same lines", async (_, saved) => {
  const { policies } = await read({ "p.yaml": saved(`${HEAD}  drain: 3s\n`), "web.yaml": deployment("web") });
  expect([...policies.values()]).toMatchObject([{ name: "web", drain: "3s" }]);
  expect(await said(saved(`${HEAD}  drain: soon\n`))).toEqual([expect.stringMatching(/^error: p.yaml:6: spec.drain/)]);
});

test.each([
  ["  stages: []", "spec.stages"],
  ["  traffic: { router: istoi }", "spec.traffic.router.*istio"],
  ["  analysis: { metrics: [{ name: a, query: '{{ nmae }}', max: 1 }] }", "spec.analysis.metrics"],
  ["  hooks: [{ name: a }]", "spec.hooks"],
  ["  windows: [{ cron: never, duration: 1h }]", "spec.windows"],
  ["  alerts: [{ channel: ops }]", 'no AlertChannel named "ops"'],
])("%j is an error, although the schema allows it", async (field, message) => {
  expect(await said(HEAD + field)).toEqual([expect.stringMatching(`^error: p.yaml:6: .*${message}`)]);
});

test.each(["MetricProvider", "AlertChannel"])("the type of a %s is checked", async (kind) => {
  const text = `apiVersion: belay/v1\nkind: ${kind}\nmetadata: { name: a }\nspec: { type: pigeon }`;
  expect(await said(text)).toEqual([expect.stringMatching(/^error: p.yaml:4: spec.type/)]);
});

test.each([
  ["belay/v1", "belay/v2", "must be belay/v1"],
  ["belay/v1", "belay.io/v1", "must be belay/v1"],
  ["belay/v1", "bealy/v1", "must be belay/v1"],
  ["RolloutPolicy", "RollOutPolicy", 'Did you mean "RolloutPolicy"'],
])("with %s written as %s, a policy is an error and is not sent to the cluster", async (right, wrong, message) => {
  expect(await said(HEAD.replace(right, wrong))).toEqual([expect.stringMatching(`^error: .*${message}`)]);
});

test("a name may be used once, and there is one Settings", async () => {
  const settings = "apiVersion: belay/v1\nkind: Settings\nspec: { maxReleases: 2 }";
  const web = policy("web", { targets: [{}] });
  const source = await read({
    "a.yaml": settings,
    "b.yaml": settings,
    "c.yaml": web,
    "d.yaml": [web, deployment("web")],
  });
  expect(source.settings).toMatchObject({ maxReleases: 2, prune: { enabled: true } });
  expect(source.said).toEqual([
    "error: b.yaml:1: Settings is also defined at a.yaml:1. Merge the two.",
    "error: d.yaml:1: RolloutPolicy web is also defined at c.yaml:1. Rename or remove one.",
  ]);
});
