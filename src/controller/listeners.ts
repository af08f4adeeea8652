import type { Log } from "../base/log.ts";
import { describeError } from "../base/problem.ts";
import type { ControllerListener } from "./port.ts";

/** Subscribers outlive terms. One that throws does not disturb the controller. */
export function createListeners(log: Log): {
  tell: Required<ControllerListener>;
  subscribe(listener: ControllerListener): () => void;
} {
  const listeners = new Set<ControllerListener>();
  const each = (call: (listener: ControllerListener) => void): void => {
    for (const listener of listeners) {
      try {
        call(listener);
      } catch (error) {
        log.error(`a listener failed: ${describeError(error)}`);
      }
    }
  };
  return {
    tell: {
      status: (...news) => each((listener) => listener.status?.(...news)),
      entry: (...news) => each((listener) => listener.entry?.(...news)),
      sync: (...news) => each((listener) => listener.sync?.(...news)),
      timed: (...news) => each((listener) => listener.timed?.(...news)),
      role: (...news) => each((listener) => listener.role?.(...news)),
    },
    subscribe(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
  };
}
