import type { Trial } from "../run-schedule.ts";
import type { People } from "../user-actions.ts";

/** Watches one promise. It is made once the first commit is live, and reports through `trial.breach`. */
export type Watch = (
  trial: Trial,
  people: People,
) => {
  /** After every move, and every few seconds between. */
  step?(): void;
  /** Once the faults have stopped and everything has settled. */
  atRest?(): void | Promise<void>;
};
