import { expect, it } from "vitest";
import { ClusterError } from "../../../src/cluster/port.ts";
import { configMap, workload } from "../../support/manifests.ts";
import { sandboxRig } from "../rig.ts";

const maps = (...names) => names.map((name) => configMap(name, { name }));
const commits = [
  [...maps("a", "b"), workload("web:1")],
  [...maps("b", "c", "d"), workload("web:2", { replicas: null })],
];
const last = [...maps("a", "e"), workload("web:1", { replicas: null })];

it.each(["before", "after"])("orphans nothing when killed just %s any write", async (moment) => {
  let killed = true;
  for (let fatal = 1; killed; fatal++) {
    const { sync, cluster, stop, start } = await sandboxRig();
    const writesBefore = cluster.writes.length;
    killed = false;
    cluster.intercept = () => {
      if (cluster.writes.length - writesBefore < fatal) return;
      const goesThrough = moment === "after" && !killed;
      killed = true;
      stop();
      if (!goesThrough) throw new ClusterError(0, "Unreachable", "killed");
    };
    for (const objects of commits) await sync(objects).catch(() => undefined);
    stop();
    cluster.intercept = undefined;
    expect(await (await start()).sync(last)).toMatchObject({ applied: 3, held: [], deferred: [] });
    const left = cluster.store.list({ apiVersion: "v1", kind: "ConfigMap", namespace: "shop" });
    expect(left.map(({ metadata }) => metadata.name).sort()).toEqual(["a", "e"]);
    const [web] = cluster.store.list({ apiVersion: "apps/v1", kind: "Deployment" });
    expect(web.spec.template.spec.containers[0].image).toBe("web:1");
    if (!killed) expect(fatal).toBeGreaterThan(10);
  }
});
