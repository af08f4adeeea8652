// The controller's own `belay check` of a workload's policy.
import type { VNode } from "preact";
import type { PolicyCheckNote } from "../../server/replies.ts";
import { Ago, Status } from "../components/inline.tsx";
import { Notice, Panel } from "../components/panels.tsx";
import { indicator } from "../indicators.ts";

const VERDICTS = {
  ok: indicator("The policy can work", "good", "check"),
  warning: indicator("The policy can work, with warnings", "wait", "alert"),
  problem: indicator("The policy cannot work", "bad", "alert"),
};

function Summary({ check: { summary, checkedAt } }: { check: PolicyCheckNote }): VNode {
  return (
    <>
      <p>{summary}</p>
      <p class="muted">
        Checked <Ago at={checkedAt} />. For details, run <code>belay check</code> in the repository.
      </p>
    </>
  );
}

/** For the top of the page, since a good release would not be promoted. */
export function PolicyProblem({ check }: { check: PolicyCheckNote }): VNode {
  return (
    <Notice indicator={VERDICTS.problem}>
      <Summary check={check} />
    </Notice>
  );
}

export function PolicyCheck({ check }: { check: PolicyCheckNote }): VNode {
  return (
    <Panel title="Policy check" aside={<Status indicator={VERDICTS[check.verdict]} />}>
      <div>
        <Summary check={check} />
      </div>
    </Panel>
  );
}
