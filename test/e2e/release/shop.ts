import { existsSync, mkdtempSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { TestContext } from "vitest";
import type { KubeObject } from "../../../src/base/object.ts";
import { toYaml } from "../../../src/yaml/print.ts";
import { testRemote } from "../../git/remote.ts";
import { belayDocument } from "../../support/manifests.ts";
import { runBelay } from "../harness/belay.ts";
import type { TestCluster } from "../harness/cluster.ts";
import { startLoad } from "../harness/load.ts";

export const ANALYSIS = { interval: "2s", metrics: [{ name: "request-success-rate", min: 95, window: "10s" }] };

/** A file for each object, which lands in the shop's own namespace. */
export function asFiles(objects: KubeObject[]): Record<string, string> {
  const entries = objects.map((object) => [
    `${object.metadata.name}.${object.kind.toLowerCase()}.yaml`,
    toYaml({ ...object, metadata: { ...object.metadata, namespace: undefined } }),
  ]);
  return Object.fromEntries(entries);
}

export interface ShopOptions {
  files: Record<string, string>;
  policy: object;
  name?: string;
  /** How many pods serve once the first commit is live. */
  pods: number;
  rate?: number;
  /** Runs the first process with other arguments for `node`, such as those of an older build. */
  first?: { argv: string[]; env: object };
}

/** A repository, a namespace and a Belay process of its own, with the first commit live and under steady requests. */
export async function openShop(real: TestCluster, finished: TestContext["onTestFinished"], options: ShopOptions) {
  const { name = "web", rate = 30 } = options;
  const namespace = await real.namespace("shop");
  const remote = testRemote(mkdtempSync(join(real.directory, "git-")));
  const spec = { targets: [{ namespace }], drain: "4s", progressDeadline: "3m", analysis: ANALYSIS, ...options.policy };
  remote.push({ ...options.files, ...asFiles([belayDocument("RolloutPolicy", "shop", spec)]) });
  const flags = ["--name", namespace, "--namespace", `belay-${namespace}`, "--default-namespace", namespace];
  const start = ({ argv, env }: Partial<ShopOptions["first"]> = {}) =>
    runBelay(real, remote.url, [...flags, "--lease-duration", "10s"], env, argv);
  const to = { namespace, service: name };
  // The kubelet and the proxy share this process, so git runs only when a branch has moved.
  const logs = new Map<string, string[]>();
  const commits = (branch: string) => {
    const ref = join(remote.url, "refs/heads", branch);
    if (!existsSync(ref)) return [];
    const tip = readFileSync(ref, "utf8").trim();
    if (!logs.has(tip)) logs.set(tip, remote.git("log", "--reverse", "-z", "--format=%B", tip).split("\0"));
    return logs.get(tip);
  };
  const entries = (workload = name) =>
    commits(`belay/${namespace}`).filter((text) => /^Belay-Event/m.test(text) && text.includes(`/${workload}\nBelay-`));
  const pods = (workload = name) => real.kubelet.pods({ namespace, labels: { app: workload } }).map(({ pod }) => pod);
  const isReady = ({ metadata, status }) =>
    !metadata.deletionTimestamp && status?.conditions?.some((each) => each.type === "Ready" && each.status === "True");

  const shop = {
    namespace,
    remote,
    belay: start(options.first),
    entries,
    pods,
    log: (workload = name) => entries(workload).map((text) => /^Belay-Event: (.*)$/m.exec(text)[1]),
    reverts: () => commits("main").filter((text) => text.includes("Belay-Event: revert")),
    push: (...objects: KubeObject[]) => remote.push(asFiles(objects)),
    file: (path: string) => remote.git("show", `main:${path}`),
    /** How many pods of each image are ready. */
    ready(workload = name) {
      const counts: Record<string, number> = {};
      for (const { spec } of pods(workload).filter(isReady))
        counts[spec.containers[0].image] = (counts[spec.containers[0].image] ?? 0) + 1;
      return counts;
    },
    live: (kind: string, objectName = name) =>
      real.api.get({ apiVersion: /Set|Deployment/.test(kind) ? "apps/v1" : "v1", kind, namespace, name: objectName }),
    /** Fails with what Belay printed if it does not come true. */
    until: (probe: () => unknown) => shop.belay.until(probe),
    untilLogged: (event: string, times = 1) =>
      shop.until(() => shop.log().filter((each) => each === event).length >= times && real.kubelet.caughtUp(namespace)),
    async restart(as?: ShopOptions["first"]) {
      await shop.belay.kill();
      shop.belay = start(as);
    },
    leftovers: async () =>
      (await real.kubectl(["get", "deploy,svc,cm,secret", "-n", namespace, "-l", "belay/role", "-o", "name"])).trim(),
  };
  finished(({ task }) => {
    if (task.result?.state === "fail") console.error(shop.belay.output.slice(-6000));
    return shop.belay.kill();
  });
  await shop.until(() => real.proxy.endpoints(to).length === options.pods && commits(`belay/${namespace}`)[0]);
  const load = startLoad(() => real.proxy.send(to), { rate });
  finished(() => load.stop());
  return Object.assign(shop, { load });
}
