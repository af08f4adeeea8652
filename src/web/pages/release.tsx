import type { VNode } from "preact";
import type { ChecksReply, ReleaseProgress, WorkloadStatus, WorkloadView } from "../../server/replies.ts";
import { workloadPath } from "../api.ts";
import { Ago, Status } from "../components/inline.tsx";
import { LogEntries, useHistory } from "../components/log-entries.tsx";
import { Notice, Panel } from "../components/panels.tsx";
import { capitalise, splitWorkload } from "../format.ts";
import { useLiveState, useReply, useTitle } from "../hooks.ts";
import { HEALTH, indicator, syncIndicator } from "../indicators.ts";
import { Change } from "../release/change.tsx";
import { Checks } from "../release/checks.tsx";
import { Commands } from "../release/commands.tsx";
import { Stages } from "../release/stages.tsx";
import { Traffic } from "../release/traffic.tsx";
import { Verdict } from "../release/verdict.tsx";

const RECENT_ENTRIES = 8;

function RecentLog({ workload }: { workload: string }): VNode {
  const loaded = useHistory(workload, RECENT_ENTRIES, useLiveState().logVersion(workload));
  return (
    <Panel title="Log" aside={<a href={`#/log?${new URLSearchParams({ workload })}`}>All entries</a>}>
      <LogEntries loaded={loaded} brief />
    </Panel>
  );
}

function describeRelease({ strategy, router, startedAt }: ReleaseProgress): VNode {
  return (
    <>
      {capitalise(strategy)} by {router}, started <Ago at={startedAt} />
    </>
  );
}

function Release({ status }: { status: WorkloadStatus }): VNode {
  const { workload, release, last } = status;
  const id = release?.id ?? last?.release;
  const version = [id, status.phase, release?.checkedAt, release?.stage, useLiveState().logVersion(workload)].join();
  const loaded = useReply<ChecksReply>(`${workloadPath(workload)}/checks`, version);
  // The loaded reply may still describe the previous release.
  const history = loaded.reply?.release === id ? loaded.reply : undefined;
  const course = release ? { ...release, cleared: history?.course?.cleared ?? false } : history?.course;
  return (
    <>
      <div class={course ? "columns progress" : undefined}>
        {course && (
          <Panel title="Stages" aside={describeRelease(course)}>
            <Stages course={course} status={status} />
          </Panel>
        )}
        <Traffic status={status} />
      </div>
      {id && <Checks status={status} series={history?.series ?? []} loaded={loaded} />}
      <div class="columns">
        <Change key={id} status={status} />
        <RecentLog workload={workload} />
      </div>
    </>
  );
}

function WithoutPolicy({ images }: { images: string[] }): VNode {
  return (
    <>
      <Notice indicator={indicator("No policy selects this workload", "quiet", "dash")}>
        Its changes are applied at once, with no stages or checks. <code>belay init</code> writes a policy for it.
      </Notice>
      <Panel title="Images">
        {images.map((image) => (
          <code key={image}>{image}</code>
        ))}
      </Panel>
    </>
  );
}

export function ReleasePage({ view }: { view: WorkloadView }): VNode {
  const { workload, health, reason, status } = view;
  const { namespace, kind, name } = splitWorkload(workload);
  useTitle(`${namespace}/${name}`);
  return (
    <>
      <div class="heading release-heading">
        <div class="title">
          <h1>
            <span class="muted">{namespace}/</span>
            {name}
          </h1>
          <div class="facts">
            <span>{kind}</span>
            {status?.policy && <span>Policy {status.policy}</span>}
            <Status indicator={syncIndicator(view)} />
            <Status indicator={HEALTH[health]} />
          </div>
        </div>
        {status && <Commands status={status} />}
      </div>
      {status && <Verdict status={status} />}
      {reason && (!status?.release || HEALTH[health].tone === "bad") && (
        <Notice indicator={HEALTH[health]}>{reason}</Notice>
      )}
      {status ? <Release status={status} /> : <WithoutPolicy images={view.images} />}
    </>
  );
}
