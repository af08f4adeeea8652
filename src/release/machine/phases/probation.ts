import { toMs } from "../../../base/duration.ts";
import { describeChecks, versionLabel } from "../../model/wording.ts";
import type { DecisionContext } from "../decision-context.ts";
import { podsReady } from "../health.ts";

/** Waits for the policy's `probation` to pass. The checks that can fail it run in `decide`, before every phase. */
export function probation(context: DecisionContext<"probation">): void {
  // The manifest is not validated during probation, so its replica count may not be a number.
  if (context.view.size < context.phase.neededPods) context.updatePhase({ neededPods: Number(context.view.size) });
  const over = context.reached(context.record.stable.promotedMs + toMs(context.policy.probation ?? "0"));
  // Pods that are down when the time is up get the rest of their deadline, and the verdict waits for them.
  if (!podsReady(context) || !over) return;
  const { id, version, checks } = context.release;
  context.replace(undefined);
  context.log({
    event: "probation-passed",
    summary: `end the probation of ${versionLabel(version, context.record.earlier[0] ?? version)}`,
    lines: describeChecks(checks.results),
    release: id,
    revision: version.revision,
    quiet: true,
  });
}
