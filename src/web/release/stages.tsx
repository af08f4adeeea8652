import type { VNode } from "preact";
import type { ReleaseProgress, WorkloadStatus } from "../../server/replies.ts";
import { Status } from "../components/inline.tsx";
import { useNow } from "../hooks.ts";
import { stepsOf } from "./steps.ts";

export function Stages({ course, status }: { course: ReleaseProgress; status: WorkloadStatus }): VNode {
  return (
    <ol class="steps">
      {stepsOf(course, status, useNow(1000)).map(({ title, plan, indicator, progress, current }, index) => (
        <li key={index} class={`step ${indicator.tone}`} aria-current={current ? "step" : undefined}>
          <span class="track">
            <span class="track-fill" style={{ width: `${100 * progress}%` }} />
          </span>
          <strong class="step-title">{title}</strong>
          <span class="aside">{plan}</span>
          <Status indicator={indicator} />
        </li>
      ))}
    </ol>
  );
}
