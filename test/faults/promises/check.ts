import type { Trial } from "../trial.ts";
import type { UserActions } from "../user-actions.ts";

/** Watches one promise. It is made once the first commit is live, and reports through `trial.reportViolation`. */
export type PromiseCheck = (
  trial: Trial,
  people: UserActions,
) => {
  /** After every move, and every few seconds between. */
  step?(): void;
  /** Once the faults have stopped and everything has settled. */
  atRest?(): void | Promise<void>;
};
