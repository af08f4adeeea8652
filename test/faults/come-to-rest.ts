// The end of a schedule: people give what Belay asks of them, until nothing moves any more.
import { isTerminating } from "../../src/sandbox/controllers/pods.ts";
import { pushWorkingMigration } from "./migrations.ts";
import type { Member } from "./shop.ts";
import type { Trial } from "./trial.ts";
import type { UserActions } from "./user-actions.ts";
import { partsOf } from "./version.ts";

export const STEP_MS = 4000;
const SETTLE_MS = 15 * 60_000;
const PATIENCE_MS = 5 * 60_000;

export async function comeToRest(
  trial: Trial,
  people: UserActions,
  pass: (durationMs: number) => Promise<void>,
): Promise<void> {
  const startMs = trial.clock.now();
  const endMs = startMs + SETTLE_MS;
  // A person's push counts too, since Belay may not poll until after the round in which it is made.
  const activity = () =>
    `${trial.cluster.writes.filter((write) => !write.includes("/Lease/")).length} ${trial.remote.pushes} ${trial.remote.tip()}`;
  for (let quiet = 0; quiet < 2; ) {
    const before = activity();
    for (const status of trial.leading?.statuses() ?? []) {
      if (status.phase === "paused") people.command("resume", status);
      else if (status.phase === "suspended") people.command(trial.random.pick(["resume", "abort"]), status);
      else if (status.release?.waitingFor?.gate === "upstream") people.promoteOnStaging();
      else if (status.release?.waitingFor?.gate === "approval") people.command("approve", status);
      else if (status.release?.waitingFor?.reason.includes("has no pods")) people.command("promote", status);
    }
    // A quarantined workload holds up its group until somebody pushes a fix.
    const reasons = trial.leading?.statuses().map(({ release }) => release?.waitingFor?.reason ?? "") ?? [];
    const blocker = reasons.map((reason) => /^(\S+), .* is quarantined/.exec(reason)?.[1]).find(Boolean);
    if (blocker && trial.leading.idle()) people.pushFix(trial.memberOf(blocker));
    else if (trial.leading?.idle() || hasWaitedLongForWave(trial, people, startMs)) unblockWaves(trial, people);
    await pass(2 * STEP_MS);
    const releasing = trial.leading?.statuses().filter(({ release }) => release) ?? [];
    const still = trial.leading?.idle() && releasing.length === 0 && !trial.sandbox.pods().some(isTerminating);
    // An object that a webhook failed is retried with back-off.
    const isRetrying = still && people.publishedSync().failed.length > 0;
    quiet = still && !isRetrying && before === activity() ? quiet + 1 : 0;
    if (trial.clock.now() < endMs) continue;
    const causes = [
      ...releasing.map(({ workload, message }) => `${workload}: ${message}`),
      ...people.publishedSync().failed.map(({ object, reason }) => `${object}: ${reason}`),
      ...(trial.leading?.troubles() ?? ["nobody leads"]),
    ];
    throw new Error(causes.join("; ") || `it is still busy: ${trial.cluster.writes.slice(-5)}`);
  }
}

/** A DaemonSet or StatefulSet has no progress deadline, so Belay is not idle for as long as a higher wave waits for one. */
function hasWaitedLongForWave(trial: Trial, people: UserActions, sinceMs: number): boolean {
  if (trial.clock.now() < sinceMs + PATIENCE_MS) return false;
  const { progressing } = people.publishedSync();
  return progressing.some(({ reason }) => / in wave -?\d+ is not healthy/.test(reason));
}

/** A failed migration, or a workload that has failed or does not start, holds up the waves above it. */
function unblockWaves(trial: Trial, people: UserActions): void {
  const isStuck = (member: Member): boolean =>
    trial.status(member.name)?.phase === "quarantined" ||
    (!trial.status(member.name)?.release && /crash|missing|unready/.test(partsOf(trial.versionAt(member)).join()));
  const stuck = trial.members.find((member) => trial.members.some(({ wave }) => wave > member.wave) && isStuck(member));
  if (trial.migrationHasFailed()) pushWorkingMigration(trial, people);
  else if (stuck) {
    // A workload that KEDA keeps asleep gets no requests, so it would fail again for lack of data.
    trial.zero.idle.clear();
    for (const member of trial.linkedTo(stuck)) people.pushFix(member);
  }
}
