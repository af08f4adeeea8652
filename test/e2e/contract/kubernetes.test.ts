import { setTimeout as delay } from "node:timers/promises";
import { afterAll, beforeAll, describe } from "vitest";
import { clusterContract } from "../../contract/contract.ts";
import { waiting } from "../../contract/subject.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 3 });
});
afterAll(() => real?.stop());

describe.concurrent("Kubernetes", () => {
  const waits = waiting(() => delay(200), { limitSteps: 300, steadySteps: 5 });
  clusterContract(async () => ({ api: real.api, namespace: await real.namespace(), signal: real.signal, ...waits }));
});
