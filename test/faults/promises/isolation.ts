import { deepEqual } from "../../../src/base/digest.ts";
import { fileOf, filesOf } from "../../support/branch.ts";
import { configMap } from "../../support/manifests.ts";
import { MALFORMED, MALFORMED_OBJECT, malformedVersionOf } from "../malformed.ts";
import { MIGRATION } from "../shop.ts";
import type { Trial } from "../trial.ts";
import type { UserActions } from "../user-actions.ts";
import type { PromiseCheck } from "./check.ts";

const SERVER_REASON = /failed to create typed patch object|field not declared|duplicate entries/;
const PROBE = "extra-probe";
/** Three progress deadlines, which leaves time for a push that had been backing off. */
const LONGEST_SILENCE_MS = 90_000;
/** The phases whose name does not say what the workload waits for. */
const UNEXPLAINED = ["pending", "progressing", "promoting", "rolling-back"];

/** 13. One bad object fails alone, and its reason reaches git. */
export const badObjectFailsAlone: PromiseCheck = (trial, people) => ({
  faultsStopped() {
    if (trial.mistakes.size > 0) people.push(() => filesOf([configMap(PROBE, { a: "b" })]), "a sound object");
  },
  beforeCorrections() {
    const fault = (message: string) => trial.reportViolation(13, message);
    const { failed, unhealthy } = people.publishedSync();
    const isListed = (notes, name: string, reason: RegExp) =>
      notes.some((note) => note.object.endsWith(`/${name}`) && reason.test(note.reason));
    if (trial.migrationHasFailed()) {
      if (!isListed(unhealthy, MIGRATION, /./)) fault("git does not say that the migration has failed");
      return;
    }
    if (!trial.live("ConfigMap", PROBE)) fault("a sound object was not applied");
    if (trial.mistakes.has(MALFORMED_OBJECT) && !isListed(failed, MALFORMED, SERVER_REASON))
      fault("git does not give the server's reason for the malformed object");
    for (const member of trial.members.filter((each) => trial.mistakes.has(malformedVersionOf(each)))) {
      const status = people.published(member);
      // A version is first sent to the server when its own release begins, and a gate may come before that.
      const isReverted = trial.remote.files()[fileOf(member.kind, member.name)].includes("name: SPARE");
      if (isReverted || status?.release || isListed(failed, member.name, SERVER_REASON)) continue;
      // So may the failure of another member of its group, which is then the reason that git gives.
      if (status?.phase === "quarantined" && status.message.includes("which is released with it, failed")) continue;
      if (!SERVER_REASON.test(status?.message))
        fault(`git does not say why ${member.name} is behind: ${status?.message}`);
    }
  },
});

/** Whether git says that the member is at rest on the branch's version, or else what it waits for. */
function isExplained(trial: Trial, people: UserActions, member): boolean {
  const status = people.published(member);
  if (status?.phase !== "stable")
    return status && (!UNEXPLAINED.includes(status.phase) || Boolean(status.release?.waitingFor?.reason));
  return deepEqual(trial.versionAt(member), trial.liveVersion(member)) || status.message.includes(" is not as ");
}

/** 13. Nothing waits without saying what for: while Belay can work, no status stays both unchanged and unexplained. */
export const everyWaitIsExplained: PromiseCheck = (trial, people) => {
  const since = new Map<string, { text: string; atMs: number }>();
  let leader = trial.leading;
  return {
    step() {
      const nowMs = trial.clock.now();
      const isAble = leader && leader === trial.leading && trial.canPublish();
      leader = trial.leading;
      if (!isAble) return since.clear();
      for (const member of trial.members) {
        const text = people.publishedText(member) + JSON.stringify(trial.versionAt(member));
        if (since.get(member.name)?.text !== text) since.set(member.name, { text, atMs: nowMs });
        if (nowMs - since.get(member.name).atMs < LONGEST_SILENCE_MS || isExplained(trial, people, member)) continue;
        trial.reportViolation(13, `${member.name} waits, and git says only: ${people.published(member)?.message}`);
      }
    },
  };
};
