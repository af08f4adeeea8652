import { describe } from "vitest";
import { startSandbox } from "../sandbox/start-sandbox.ts";
import { clusterContract } from "./contract.ts";
import { waiting } from "./subject.ts";

describe("the sandbox", () => {
  clusterContract(async () => {
    const { clock, sandbox, life } = startSandbox({ nodes: 3, requestsPerSecond: 0 });
    const waits = waiting(() => clock.advance(5000), { limitSteps: 100, steadySteps: 10 });
    return { api: sandbox.cluster, namespace: "shop", signal: life.signal, ...waits };
  });
});
