import type { Log } from "../base/log.ts";
import { describeError } from "../base/problem.ts";
import type { ControllerListener } from "./port.ts";

/** Subscriptions last across leader sessions. A listener that throws is logged, and does not affect the controller. */
export function createListeners(log: Log): {
  emit: Required<ControllerListener>;
  subscribe(listener: ControllerListener): () => void;
} {
  const listeners = new Set<ControllerListener>();
  const forEachListener = (call: (listener: ControllerListener) => void): void => {
    for (const listener of listeners) {
      try {
        call(listener);
      } catch (error) {
        log.error(`a listener failed: ${describeError(error)}`);
      }
    }
  };
  return {
    emit: {
      status: (...args) => forEachListener((listener) => listener.status?.(...args)),
      entry: (...args) => forEachListener((listener) => listener.entry?.(...args)),
      sync: (...args) => forEachListener((listener) => listener.sync?.(...args)),
      timed: (...args) => forEachListener((listener) => listener.timed?.(...args)),
      role: (...args) => forEachListener((listener) => listener.role?.(...args)),
    },
    subscribe(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
  };
}
