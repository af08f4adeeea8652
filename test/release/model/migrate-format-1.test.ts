import { describe, expect, it } from "vitest";
import { parseWorkloadRecord } from "../../../src/release/model/parse-record.ts";
import { ACCOUNT, OBJECTS, oldRecord, oldRelease, oldVersion, PLAN, PODS, versionFields } from "./format-1.ts";

const newVersion = (tag: string) => ({ ...versionFields(tag), referencedObjects: [ACCOUNT] });
const migrate = (fields: object) => parseWorkloadRecord(oldRecord({ release: oldRelease(fields) }), 1).release;

const gate = { key: "confirm-promotion", tries: 2, atMs: 1500, message: "no" };
const ending = { result: "rolled-back", reason: "It failed.", atMs: 2000, weight: 50 };

it("renames every field of the record, and leaves the stored value unchanged", () => {
  const failed = { id: "v2", name: { images: ["web:v2"] }, reason: "It failed.", failures: 1, atMs: 800 };
  const revert = { release: "stream-2", revision: "commit-v2", mode: "revert", subject: "revert", body: "why" };
  const hooks = { release: "stream-2", version: "v2", promoted: false };
  const entry = { stream: "stream", sequence: 7, event: "stage", at: "now", subject: "s", body: "b", status: {} };
  const flags = { unroutable: "no route", decrypted: true, requested: "canary", leaving: true, gone: true };
  const stored = oldRecord({
    declared: { ...oldRecord().declared, ...flags, shared: { both: "shop/Deployment/api" } },
    stable: { ...oldVersion("v1"), promotedMs: 500, heldAt: "commit-a" },
    earlier: [{ ...oldVersion("v0"), promotedMs: 100, heldAt: "commit-b" }],
    heldOn: "web-00001",
    rejected: [{ ...failed, held: true, refused: true, sympathy: true, undone: true }],
    last: { release: "stream-2", result: "failed" },
    debt: { ...revert, id: "v2", brought: ["key"], outcome: { result: "reverted", revision: "commit-c" } },
    farewell: hooks,
    commands: ["command-1"],
    outbox: [entry],
  });
  const text = JSON.stringify(stored);
  expect(parseWorkloadRecord(stored, 1)).toEqual({
    stream: "stream",
    sequence: 7,
    releaseCount: 3,
    spec: {
      ...OBJECTS,
      version: newVersion("v2"),
      acceptedMs: 900,
      policy: { name: "shop" },
      sharedServices: { both: "shop/Deployment/api" },
      routeError: "no route",
      autoscaled: false,
      hasDecryptedValues: true,
      requestedStrategy: "canary",
      peers: [],
      unmanaged: true,
      removedFromGit: true,
    },
    stable: { ...newVersion("v1"), promotedMs: 500, lastRevision: "commit-a" },
    earlier: [{ ...newVersion("v0"), promotedMs: 100, lastRevision: "commit-b" }],
    heldRevision: "web-00001",
    failedVersions: [{ ...failed, stillOnBranch: true, neverRan: true, failedByPeer: true, wasPromoted: true }],
    lastOutcome: { release: "stream-2", result: "failed" },
    pendingRevert: { ...revert, versionId: "v2", addedObjects: ["key"], outcome: stored.debt.outcome },
    pendingPostHooks: hooks,
    handledCommands: ["command-1"],
    outbox: [entry],
  });
  expect(JSON.stringify(stored)).toBe(text);
});

it("carries every field of a forward release over", () => {
  const desired = {
    workload: "staged",
    config: "new",
    paused: true,
    batch: { size: 4, ready: 1 },
    pin: { to: "canary" },
  };
  const split = { weight: 50, match: [], mirror: 0, sticky: true };
  const batch = { hook: "verify", pods: ["web-1"], sent: true };
  const checks = { count: 3, failed: 1, results: [{ name: "errors", verdict: "pass" }] };
  const unchanged = {
    shortcut: "skipped",
    sameTemplate: true,
    milestone: 1,
    checkedSinceMs: 1100,
    excusedRestarts: 2,
    waiting: { gate: "approval", reason: "stage 1" },
    logged: true,
    hold: { kind: "paused", reason: "Ann paused it." },
    forcedBy: "Ann",
    weight: 50,
  };
  const release = migrate({
    ...unchanged,
    phase: "staging",
    shared: { both: "shop/Deployment/api" },
    posture: { ...desired, split, count: 2, extras: true, replicas: 3, cramped: { size: 4 } },
    stageLiveMs: 1200,
    oldHashes: ["abc"],
    oldPods: "web-abc-.+",
    oldMark: "digest",
    exposed: true,
    touched: true,
    checks: {
      ...checks,
      last: { askedMs: 1, answeredMs: 2, objection: "no-data" },
      silentMs: { errors: 1 },
      memory: [1],
    },
    opened: ["approval/0"],
    verification: { pods: [], batches: 1, open: batch },
    told: ["approval/0"],
  });
  expect(release).toEqual({
    ...OBJECTS,
    ...unchanged,
    kind: "forward",
    phase: { name: "runningStages", timers: {}, maxReadyPods: 1, neededPods: 2, stageLogged: true },
    id: "stream-3",
    version: newVersion("v2"),
    plan: PLAN,
    startedMs: 1000,
    stage: 0,
    autoscaled: false,
    usesConfigCopies: true,
    pods: PODS,
    sharedServices: { both: "shop/Deployment/api" },
    desired: { ...desired, split, newPods: 2, canaryResources: true, stableReplicas: 3, noSurgeCapacity: { size: 4 } },
    splitLiveMs: 1200,
    oldPods: { hashes: ["abc"], namePattern: "web-abc-.+", restartAnnotation: "digest" },
    canaryWasReady: true,
    stableUpdated: true,
    checks: {
      ...checks,
      last: { askedMs: 1, answeredMs: 2, blockedBy: "no-data" },
      noDataSinceMs: { errors: 1 },
      analysisState: [1],
    },
    passedGates: ["approval/0"],
    verification: { pods: [], batches: 1, openBatch: batch },
    loggedWaits: ["approval/0"],
  });
});

describe("each phase keeps its own fields and running timers", () => {
  const podTimers = { pods: "podsReady", grace: "podShutdown" };
  const canaryTimers = { ...podTimers, backends: "backendsKnown", endpoints: "endpointsReady", verify: "podVerdicts" };
  const stageTimers = { ...canaryTimers, split: "splitLive", shrink: "stableShrunk" };
  const withdrawalTimers = { split: "splitLive", refused: "writeRejected" };
  const pods = { maxReadyPods: 1, neededPods: 2 };

  it.each([
    ["queued", "queued", {}, { blockedGate: gate }],
    [
      "preparing",
      "preparing",
      { roll: "stableRollout", split: "splitLive", backends: "backendsKnown" },
      { blockedGate: gate },
    ],
    ["staging", "runningStages", stageTimers, { ...pods, blockedGate: gate, stageLogged: true }],
    ["clearing", "awaitingPromotion", stageTimers, { ...pods, blockedGate: gate }],
    ["growing", "scalingCanary", { ...canaryTimers, room: "podsScheduled" }, pods],
    ["switching", "shiftingToCanary", { ...podTimers, split: "splitLive" }, pods],
    ["updating", "updating", { ...podTimers, split: "splitLive" }, { maxReadyPods: 1 }],
    ["restoring", "restoring", { ...podTimers, regrow: "stableRegrown" }, { maxReadyPods: 1, ending }],
    [
      "returning",
      "shiftingToStable",
      { ...withdrawalTimers, pin: "pinRejected", handback: "handbackStep", drain: "canaryDrained" },
      {},
    ],
    ["returning", "shiftingToStable", {}, { ending }],
    ["removing", "removing", { ...withdrawalTimers, canary: "canaryDeleted", routes: "routesDetached" }, {}],
    ["removing", "removing", {}, { ending }],
    ["probation", "probation", podTimers, pods],
  ])("%s becomes %s", (phase, name, timerNames, fields) => {
    const timersOf = (names: string[]) => Object.fromEntries(names.map((timer, index) => [timer, 3000 + index]));
    const stored = { phase, timers: timersOf(Object.keys(timerNames)), shut: gate, ending: fields.ending };
    expect(migrate(stored).phase).toEqual({ name, timers: timersOf(Object.values(timerNames)), ...fields });
  });

  it("a stage that is not in the log yet will still be logged", () => {
    expect(migrate({ phase: "staging", stage: 1, announced: 0 }).phase.stageLogged).toBe(false);
  });

  it("a pin that was given up stays given up", () => {
    const { phase } = migrate({ phase: "returning", timers: { pin: 1, unpinned: 2 } });
    expect(phase).toEqual({ name: "shiftingToStable", timers: { pinRejected: 1 }, pinAbandoned: true });
  });

  it("a release that ended in the queue still has nothing to undo", () => {
    const { phase } = migrate({
      phase: "removing",
      ending: { ...ending, refused: true, sympathy: true, unbegun: true },
    });
    const renamed = { ...ending, neverRan: true, failedByPeer: true };
    expect(phase).toEqual({ name: "removing", timers: {}, ending: renamed, endedInQueue: true });
  });
});

it.each([
  ["laid", "prepared"],
  ["lifted", "detached"],
])("the split %s becomes %s", (split, expected) => {
  expect(migrate({ posture: { ...oldRelease().posture, split } }).desired.split).toBe(expected);
});

it("a wait that was logged is not logged again", () => {
  const { loggedWaits } = migrate({ told: ["window/staging/1", "window/queued/-1", "refused", "group"] });
  expect(loggedWaits).toEqual(["window/runningStages/1", "window/queued/-1", "write-rejected", "group"]);
});

it("an undo keeps its cause and its evidence, and has no field of a forward release", () => {
  const checks = [{ name: "errors", verdict: "fail" }];
  const release = migrate({ phase: "switching", undoing: { ...ending, sympathy: true, release: "stream-3", checks } });
  expect([release.kind, release.cause, release.evidence]).toEqual(["undo", { ...ending, failedByPeer: true }, checks]);
  expect(release).not.toHaveProperty("stage");
});

it("the clean-up after a lost record becomes a recovery", () => {
  const release = migrate({ phase: "restoring", salvage: true, ending });
  expect(release).toMatchObject({ kind: "recovery", phase: { name: "restoring", ending } });
});
