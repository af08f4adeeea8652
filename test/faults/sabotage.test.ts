// Each case puts a faulty Belay together from the real one, by tampering with its calls, and expects it to be caught.
import { expect, test } from "vitest";
import { TRACK_LABEL } from "../../src/base/object.ts";
import type { OutsideCall } from "../support/host.ts";
import { Random } from "./random.ts";
import { runSchedule } from "./schedule.ts";
import { drawMembers } from "./shop.ts";
import type { Trial } from "./trial.ts";

type Tamper = (call: OutsideCall, perform: () => Promise<unknown>, trial: Trial) => Promise<unknown>;

const writes = ({ method, args: [object, options] }: OutsideCall, kind: string): boolean =>
  /^(apply|create|update)$/.test(method) && object.kind === kind && !options?.dryRun;

/** Schedules with one plain canary, whose pods stop at once. */
const SEEDS = Array.from({ length: 2000 }, (_, seed) => seed)
  .filter((seed) => {
    const [{ title, graceful }, other] = drawMembers(new Random(seed));
    return !other && title === "canary" && !graceful;
  })
  .slice(0, 20);

const CASES: [promise: number, fault: string, tamper: Tamper][] = [
  [
    2,
    "gives stable the canary's image",
    (call, perform, { cluster }) => {
      const [{ metadata, spec }] = writes(call, "Deployment") ? call.args : [{}];
      if (metadata?.labels[TRACK_LABEL]) {
        const stable = { ...call.args[0], ...metadata, name: metadata.name.replace("-canary", "") };
        cluster.api.patch(stable, { spec: { template: { spec: spec.template.spec } } });
      }
      return perform();
    },
  ],
  [
    4,
    "never takes traffic off pods before it removes them",
    (call, perform) => {
      if (writes(call, "Service") && !call.args[0].metadata.name.endsWith("-canary")) {
        const { spec } = call.args[0];
        call.args[0] = { ...call.args[0], spec: { ...spec, selector: { app: spec.selector.app } } };
      }
      return perform();
    },
  ],
  [
    5,
    "loses a log commit",
    async (call, perform) =>
      call.method === "commit" && call.args[0].message.includes("Belay-Event: stage\n")
        ? call.args[0].parent
        : perform(),
  ],
  [
    6,
    "drops comments when it reverts",
    (call, perform) => {
      if (call.method === "commit" && call.args[0].message.includes("Belay-Event: revert\n")) {
        const files = [...call.args[0].files].map(([path, bytes]) => [
          path,
          Buffer.from(`${bytes}`.replace(/ #.*/g, "")),
        ]);
        call.args[0] = { ...call.args[0], files: new Map(files) };
      }
      return perform();
    },
  ],
  [
    8,
    "takes a failed query for a perfect score",
    (call, perform, trial) => {
      trial.metricsDown = true;
      return call.method === "values" ? perform().catch(() => [{ labels: {}, value: 100 }]) : perform();
    },
  ],
];

test.each(CASES)("promise %i is seen broken by a Belay that %s", async (promise, _, tamper) => {
  const sabotage = (trial: Trial) => {
    const honest = trial.wire;
    trial.wire = (call, perform, host) => tamper(call, () => honest(call, perform, host), trial);
  };
  const broken = [];
  for (const seed of SEEDS) {
    broken.push((await runSchedule(seed, { sabotage })).violation?.promise);
    if (broken.includes(promise)) break;
  }
  expect(broken).toContain(promise);
});

test("a seed replays exactly", async () => {
  const [first, second] = [await runSchedule(7, { verbose: true }), await runSchedule(7, { verbose: true })];
  expect(first.transcript.length).toBeGreaterThan(10);
  expect(second.transcript).toEqual(first.transcript);
});
