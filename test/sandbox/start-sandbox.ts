import { onTestFinished } from "vitest";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { isReady } from "../../src/sandbox/controllers/pods.ts";
import { Sandbox } from "../../src/sandbox/sandbox.ts";
import { SHOP } from "../support/manifests.ts";

/** Starts a sandbox without Belay, and stops it when the test ends. */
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
    /** Applies the objects, and advances the clock by a minute. */
    async apply(...objects) {
      for (const object of objects) api.apply(object);
      await clock.advance(60_000);
    },
    status: (kind, name) => api.get(ref(kind, name)).status,
    /** Counts pods by image. Pods that are not ready are counted under `<image> unready`. */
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
