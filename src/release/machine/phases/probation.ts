import { toMs } from "../../../base/duration.ts";
import { describeChecks, versionLabel } from "../../model/wording.ts";
import type { DecisionContext } from "../decision-context.ts";
import { podsReady } from "../health.ts";

export function probation(turn: DecisionContext): void {
  turn.update({ needed: Math.min(turn.release.needed, turn.view.size) });
  const over = turn.reached(turn.record.stable.promotedMs + toMs(turn.policy.probation ?? "0"));
  // Pods that are down when the time is up get the rest of their deadline, and the verdict waits for them.
  if (!podsReady(turn) || !over) return;
  const { id, version, checks } = turn.release;
  turn.replace(undefined);
  turn.log({
    event: "probation-passed",
    summary: `end the probation of ${versionLabel(version, turn.record.earlier[0] ?? version)}`,
    lines: describeChecks(checks.results),
    release: id,
    revision: version.revision,
    quiet: true,
  });
}
