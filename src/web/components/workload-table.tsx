import type { VNode } from "preact";
import type { WorkloadView } from "../../server/replies.ts";
import { shortImage, splitWorkload } from "../format.ts";
import { HEALTH, releaseIndicator, syncIndicator } from "../indicators.ts";
import { workloadHref } from "../route.ts";
import { Ago, Badge, Status } from "./inline.tsx";

function Row({ view }: { view: WorkloadView }): VNode {
  const { workload, health, reason, status } = view;
  const { namespace, kind, name } = splitWorkload(workload);
  const images = status?.stable.images ?? view.images;
  const state = releaseIndicator(status);
  const { release, last } = status ?? {};
  const why = reason ?? (state.tone === "bad" && (status?.phase === "stable" ? last?.reason : status?.message));
  return (
    <tr class="row">
      <th scope="row" class="cell row-name">
        <a class="row-link" href={workloadHref(workload)}>
          <span class="muted">{namespace}/</span>
          {name}
        </a>
        {kind !== "Deployment" && <span class="kind">{kind}</span>}
        {why && (
          <span class="row-why" title={why}>
            {why}
          </span>
        )}
      </th>
      <td class="cell row-image" title={images.join("\n")}>
        <code>{shortImage(images[0] ?? "")}</code>
        {images.length > 1 && <span class="muted"> +{images.length - 1}</span>}
      </td>
      <td class="cell">
        <Status indicator={syncIndicator(view)} />
      </td>
      <td class="cell">
        <Status indicator={HEALTH[health]} />
      </td>
      <td class="cell">
        {state.tone === "good" || state.tone === "quiet" ? <Status indicator={state} /> : <Badge indicator={state} />}
        <span class="row-when">{release ? `${Math.round(release.weight)}%` : last && <Ago at={last.endedAt} />}</span>
      </td>
    </tr>
  );
}

export function WorkloadTable({ views }: { views: WorkloadView[] }): VNode {
  return (
    <table class="table" aria-label="Workloads">
      <thead class="table-head">
        <tr>
          {["Workload", "Running", "Sync", "Health", "Release"].map((title) => (
            <th key={title} scope="col" class={`column column-${title.toLowerCase()}`}>
              {title}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {views.map((view) => (
          <Row key={view.workload} view={view} />
        ))}
      </tbody>
    </table>
  );
}
