import { expect, it } from "vitest";
import { mayRunOn, nodeRoomOf } from "../../../src/release/model/node-room.ts";

const REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution";
const node = (name: string, zone = "a", spec = {}) => ({
  metadata: { name, labels: { zone, cores: "8" } },
  spec,
  status: { allocatable: { cpu: "4", memory: "1Gi", pods: "10" } },
});
const pod = (spec = {}, namespace = "shop") => ({ metadata: { name: "web", namespace, labels: { app: "web" } }, spec });
const onNodes = (term: object) => ({ affinity: { nodeAffinity: { [REQUIRED]: { nodeSelectorTerms: [term] } } } });
const tainted = (effect: string) => ({ taints: [{ key: "gpu", value: "yes", effect }] });

it.each([
  [{}, tainted("NoSchedule"), false],
  [{}, tainted("PreferNoSchedule"), true],
  [{}, { unschedulable: true }, false],
  [{ tolerations: [{ key: "gpu", value: "yes" }] }, tainted("NoExecute"), true],
  [{ tolerations: [{ key: "gpu", value: "no" }] }, tainted("NoExecute"), false],
  [{ tolerations: [{ operator: "Exists", effect: "NoSchedule" }] }, tainted("NoExecute"), false],
  [{ tolerations: [{ operator: "Exists" }] }, { unschedulable: true }, true],
  [{ nodeSelector: { zone: "b" } }, {}, false],
  [onNodes({ matchExpressions: [{ key: "cores", operator: "Gt", values: ["4"] }] }), {}, true],
  [onNodes({ matchExpressions: [{ key: "zone", operator: "NotIn", values: ["a"] }] }), {}, false],
  [onNodes({ matchFields: [{ key: "metadata.name", operator: "In", values: ["two"] }] }), {}, false],
])("a pod with %j, on a node with %j", (podSpec, nodeSpec, mayRun) => {
  expect(mayRunOn(pod(podSpec), node("one", "a", nodeSpec))).toBe(mayRun);
});

it("subtracts what a node's pods request, with their overhead, and a limit where they have no request", () => {
  const resources = { requests: { cpu: "500m" }, limits: { cpu: "2", memory: "256Mi" } };
  const web = pod({ containers: [{ resources }], overhead: { cpu: "250m" } });
  expect(nodeRoomOf(web, [node("one")], new Map([["one", [web, web]]]))).toEqual({
    requests: { cpu: 0.75, memory: 2 ** 28, pods: 1 },
    nodes: [{ total: { cpu: 4, memory: 2 ** 30, pods: 10 }, free: { cpu: 2.5, memory: 2 ** 29, pods: 8 } }],
  });
});

it("anti-affinity rules out a whole zone, for pods of the same namespace", () => {
  const term = { labelSelector: { matchLabels: { app: "web" } }, topologyKey: "zone" };
  const web = pod({ affinity: { podAntiAffinity: { [REQUIRED]: [term] } } });
  const pods = new Map(Object.entries({ one: [pod()], two: [], three: [pod({}, "other")] }));
  const { nodes } = nodeRoomOf(web, [node("one"), node("two"), node("three", "b")], pods);
  expect(nodes.map(({ free }) => free !== undefined)).toEqual([false, false, true]);
});
