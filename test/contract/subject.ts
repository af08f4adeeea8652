import type { Cluster } from "../../src/cluster/port.ts";

/** A cluster with its controllers running, and an empty namespace for one case. */
export interface Subject {
  api: Cluster;
  namespace: string;
  /** Aborts when the suite is over. */
  signal: AbortSignal;
  /** Lets time pass until the assertion holds. */
  eventually(assertion: () => unknown): Promise<void>;
  /** Waits until the assertion holds, and then checks that it keeps holding for a while. */
  settles(assertion: () => unknown): Promise<void>;
}

/** Declares one case of the contract. */
export type Rule = (name: string, check: (subject: Subject) => Promise<void>) => void;

/** Builds `eventually` and `settles` from `pass`, a function that lets one step of time go by. */
export function waiting(
  pass: () => Promise<unknown>,
  { limitSteps, steadySteps },
): Pick<Subject, "eventually" | "settles"> {
  const eventually = async (assertion: () => unknown) => {
    for (let step = 0; ; step++) {
      try {
        return void (await assertion());
      } catch (error) {
        if (step === limitSteps) throw error;
      }
      await pass();
    }
  };
  return {
    eventually,
    async settles(assertion) {
      await eventually(assertion);
      for (let step = 0; step < steadySteps; step++) {
        await pass();
        await assertion();
      }
    },
  };
}
