import { onTestFinished } from "vitest";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { isReady } from "../../src/sandbox/controllers/pods.ts";
import { Sandbox } from "../../src/sandbox/sandbox.ts";
import { SHOP } from "../support/manifests.ts";

/** A running sandbox with no Belay in it. */
export function startSandbox(options = {}) {
  const clock = new VirtualClock();
  const sandbox = new Sandbox(clock, options);
  const life = new AbortController();
  sandbox.start(life.signal);
  onTestFinished(() => life.abort());
  const { api } = sandbox.cluster;
  api.apply(SHOP);
  const ref = (kind, name) => ({ apiVersion: "apps/v1", kind, namespace: "shop", name });
  return {
    clock,
    sandbox,
    api,
    life,
    ref,
    /** Applies, and lets a minute pass. */
    async apply(...objects) {
      for (const object of objects) api.apply(object);
      await clock.advance(60_000);
    },
    status: (kind, name) => api.get(ref(kind, name)).status,
    /** How many pods run each image; those that are not ready are marked. */
    census() {
      const counts = {};
      for (const pod of sandbox.pods()) {
        const key = `${pod.spec.containers[0].image}${isReady(pod) ? "" : " unready"}`;
        counts[key] = (counts[key] ?? 0) + 1;
      }
      return counts;
    },
  };
}
