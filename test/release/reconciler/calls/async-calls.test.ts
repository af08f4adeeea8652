import { getEventListeners } from "node:events";
import { expect, it } from "vitest";
import { AsyncCalls } from "../../../../src/release/reconciler/calls/async-calls.ts";

it("stops what an earlier call left running, though a later one of its kind did not take it over", async () => {
  const signals: AbortSignal[] = [];
  let finished: () => void;
  const calls = new AsyncCalls(() => finished());
  for (const [id, startsLoad] of [
    ["first", true],
    ["second", false],
  ] as const) {
    await new Promise<void>((resolve) => {
      finished = resolve;
      calls.reconcile([{ id, kind: "hooks", hookType: "rollout" }], [], async (_, signal) => {
        if (startsLoad) signal.addEventListener("abort", () => {});
        signals.push(signal);
        return { ok: startsLoad, message: "" };
      });
    });
  }
  const loading = () => signals.filter((signal) => !signal.aborted && getEventListeners(signal, "abort").length > 0);
  expect(loading()).toHaveLength(1);
  calls.cancelBackground();
  expect(loading()).toHaveLength(0);
});
