import type { VNode } from "preact";
import type { ObjectNote, StatusReply } from "../../server/replies.ts";
import { pluralise } from "../format.ts";
import { type Indicator, indicator } from "../indicators.ts";
import { Ago, Badge, Commit } from "./inline.tsx";
import { Notice } from "./panels.tsx";
import { SyncButton } from "./sync-button.tsx";

const MAX_LINES = 5;

function branchIndicator({ sync }: StatusReply): Indicator {
  if (!sync) return indicator("Not synced yet", "quiet", "clock");
  if (sync.state === "refused") return indicator("Commit rejected", "bad", "cross");
  if (sync.state === "suspended") return indicator("Sync suspended", "wait", "pause");
  return sync.failed.length > 0 ? indicator("Partly synced", "bad", "alert") : indicator("Synced", "good", "check");
}

const isAlert = ({ tone }: Indicator): boolean => tone === "bad" || tone === "wait";

/** For the header, so that every page says when the cluster does not follow the branch. */
export function BranchAlert({ status }: { status: StatusReply }): VNode | null {
  const state = branchIndicator(status);
  if (!isAlert(state)) return null;
  return (
    <a class="branch-alert" href="#/">
      <Badge indicator={state} />
    </a>
  );
}

export function SyncLine({ status }: { status: StatusReply }): VNode {
  const { sync, branch, polledAt, repository } = status;
  const state = branchIndicator(status);
  return (
    <div class="facts sync-line">
      {!isAlert(state) && <Badge indicator={state} />}
      {sync?.applied && (
        <span title={repository}>
          {branch} at <Commit revision={sync.applied} />
        </span>
      )}
      {sync && <span>{pluralise(sync.objects, "object")}</span>}
      {polledAt && (
        <span>
          polled <Ago at={polledAt} />
        </span>
      )}
      <SyncButton />
    </div>
  );
}

function Problems({ indicator, lines }: { indicator: Indicator; lines: string[] }): VNode | null {
  if (lines.length === 0) return null;
  const items = (some: string[]): VNode => (
    <ul>
      {some.map((line) => (
        <li key={line}>{line}</li>
      ))}
    </ul>
  );
  return (
    <Notice indicator={indicator}>
      {items(lines.slice(0, MAX_LINES))}
      {lines.length > MAX_LINES && (
        <details>
          <summary>{lines.length - MAX_LINES} more</summary>
          {items(lines.slice(MAX_LINES))}
        </details>
      )}
    </Notice>
  );
}

/** Says why the pages describe an older commit than the branch's newest. */
export function UnappliedCommit({ status: { sync } }: { status: StatusReply }): VNode | null {
  if (!sync || sync.state === "synced") return null;
  const commit = sync.revision.slice(0, 7);
  const kept = sync.applied ? [`The cluster stays at ${sync.applied.slice(0, 7)}.`] : [];
  if (sync.state === "refused")
    return (
      <Problems
        indicator={indicator(`Commit ${commit} was rejected, so none of it was applied`, "bad", "cross")}
        lines={[...kept, ...sync.errors]}
      />
    );
  return (
    <Problems
      indicator={indicator("Syncing is suspended", "wait", "pause")}
      lines={[...kept, `Commit ${commit} has suspend: true in its Settings.`]}
    />
  );
}

/** The problems that the rows of the listed workloads do not show. */
export function SyncProblems({ status, listed }: { status: StatusReply; listed: Map<string, unknown> }): VNode {
  const { sync, troubles, unpushed } = status;
  const lines = (notes: ObjectNote[] = []): string[] => notes.map(({ object, reason }) => `${object}: ${reason}`);
  const others = [...(sync?.failed ?? []), ...(sync?.unhealthy ?? [])].filter(({ object }) => !listed.has(object));
  const unworkable = (sync?.policyChecks?.results ?? [])
    .filter(({ verdict }) => verdict === "problem")
    .map(({ workload, policy }) => `${workload}: a good release would not be promoted under the policy ${policy}.`);
  const unpushedCount = unpushed.entries + unpushed.reverts;
  const backlog =
    troubles.length > 0 && unpushedCount > 0 ? [`Waiting to be pushed: ${pluralise(unpushedCount, "commit")}.`] : [];
  return (
    <>
      <UnappliedCommit status={status} />
      <Problems indicator={indicator("Belay is retrying", "wait", "alert")} lines={[...troubles, ...backlog]} />
      <Problems indicator={indicator("Other objects are failing", "bad", "alert")} lines={lines(others)} />
      <Problems indicator={indicator("Policies cannot work", "bad", "alert")} lines={unworkable} />
      <Problems indicator={indicator("Changes are held back", "wait", "pause")} lines={lines(sync?.held)} />
      <Problems indicator={indicator("The commit has warnings", "wait", "alert")} lines={sync?.warnings ?? []} />
    </>
  );
}
