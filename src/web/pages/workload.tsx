import type { VNode } from "preact";
import type { StatusReply, WorkloadView } from "../../server/replies.ts";
import { Status } from "../components/inline.tsx";
import { Notice } from "../components/panels.tsx";
import { UnappliedCommit } from "../components/sync.tsx";
import { capitalise, splitWorkload } from "../format.ts";
import { useTitle } from "../hooks.ts";
import { HEALTH, indicator, SYNC, syncIndicator } from "../indicators.ts";
import { ObjectDetail } from "../objects/detail.tsx";
import { WithFailedPods } from "../pods/failed-pods.tsx";
import { Pods } from "../pods/pods.tsx";
import { Commands } from "../release/commands.tsx";
import { PolicyCheck, PolicyProblem } from "../release/policy-check.tsx";
import { Release } from "../release/release.tsx";
import { Verdict } from "../release/verdict.tsx";
import { workloadHref } from "../route.ts";

function Heading({ view }: { view: WorkloadView }): VNode {
  const { workload, health, status } = view;
  const { namespace, kind, name } = splitWorkload(workload);
  useTitle(`${namespace}/${name}`);
  return (
    <div class="heading release-heading">
      <div class="title">
        <h1>
          <span class="muted">{namespace}/</span>
          {name}
        </h1>
        <div class="facts">
          <span>{kind}</span>
          {status?.policy && <span>Policy {status.policy}</span>}
          {status?.stable.sources?.map(({ source, version }) => (
            <span key={source} title={source}>
              {source.split("/").at(-1)} {version.replace(/^(sha256:)?([\da-f]{12})[\da-f]+$/, "$2")}
            </span>
          ))}
          <Status indicator={syncIndicator(view)} />
          <Status indicator={HEALTH[health]} />
        </div>
      </div>
      {status && <Commands status={status} />}
    </div>
  );
}

function Notices({
  view: { workload, health, reason, drifted, status },
  tab,
}: {
  view: WorkloadView;
  tab: string;
}): VNode {
  return (
    <>
      {status ? (
        <Verdict status={status} />
      ) : (
        <Notice indicator={indicator("No policy selects this workload", "quiet", "dash")}>
          Its changes are applied at once, with no stages or checks. <code>belay init</code> writes a policy for it.
        </Notice>
      )}
      {reason && (!status?.release || HEALTH[health].tone === "bad") && (
        <Notice indicator={HEALTH[health]}>{capitalise(reason)}</Notice>
      )}
      {drifted && tab !== "manifest" && (
        <Notice indicator={SYNC.drifted}>
          Someone has changed it in the cluster.{" "}
          <a href={workloadHref(workload, { tab: "manifest" })}>See what differs</a>
        </Notice>
      )}
    </>
  );
}

interface Props {
  status: StatusReply;
  view: WorkloadView;
  query: URLSearchParams;
}

/** Only the tab that is shown is rendered, so only its data is read from the cluster. */
export function WorkloadPage({ status: instance, view, query }: Props): VNode {
  const { workload, objectId, status } = view;
  const tabs = [...(status ? ["release"] : []), "pods", ...(objectId ? ["manifest"] : [])];
  const tab = tabs.find((each) => each === query.get("tab")) ?? tabs[0] ?? "pods";
  const check = instance.sync?.policyChecks?.results.find((each) => each.workload === workload);
  const pods = <Pods view={view} chosen={query.get("pod")} />;
  return (
    <>
      <Heading view={view} />
      <UnappliedCommit status={instance} />
      <Notices view={view} tab={tab} />
      {check?.verdict === "problem" && <PolicyProblem check={check} />}
      <nav aria-label="Views" class="tabs views">
        {tabs.map((each) => (
          <a
            key={each}
            class="tab"
            href={workloadHref(workload, { tab: each })}
            aria-current={each === tab ? "page" : undefined}
          >
            {capitalise(each)}
          </a>
        ))}
      </nav>
      {tab === "release" && status && (
        <WithFailedPods status={status} latestOnly>
          <Release status={status} />
        </WithFailedPods>
      )}
      {tab === "release" && check && check.verdict !== "problem" && <PolicyCheck check={check} />}
      {tab === "pods" && (status ? <WithFailedPods status={status}>{pods}</WithFailedPods> : pods)}
      {tab === "manifest" && objectId && <ObjectDetail id={objectId} />}
    </>
  );
}
