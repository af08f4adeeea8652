import type { ComponentChildren, VNode } from "preact";
import { capitalise } from "../format.ts";
import type { Loaded } from "../hooks.ts";
import { type Indicator, indicator } from "../indicators.ts";
import { Icon } from "./inline.tsx";

interface Titled {
  title: string;
  children?: ComponentChildren;
}

export function Panel({ title, aside, children }: Titled & { aside?: ComponentChildren }): VNode {
  return (
    <section class="card panel" aria-label={title}>
      <div class="panel-head">
        <h2>{title}</h2>
        {aside && <span class="aside">{aside}</span>}
      </div>
      {children}
    </section>
  );
}

interface NoticeProps {
  indicator: Indicator;
  action?: VNode;
  /** Makes a screen reader announce the notice immediately. */
  urgent?: boolean;
  children?: ComponentChildren;
}

export function Notice({ indicator: { label, tone, shape }, action, urgent, children }: NoticeProps): VNode {
  return (
    <div class={`notice ${tone}`} role={urgent ? "alert" : undefined}>
      <Icon shape={shape} />
      <div class="notice-text">
        <strong class="notice-title">{label}</strong>
        {children}
      </div>
      {action}
    </div>
  );
}

export function Empty({ title, children }: Titled): VNode {
  return (
    <div class="empty">
      <strong class="empty-title">{title}</strong>
      <p>{children}</p>
    </div>
  );
}

export function Loading({ what }: { what: string }): VNode {
  return (
    <p class="empty loading" role="status">
      Loading {what}…
    </p>
  );
}

/** Shows a loading message until the first reply arrives, and a notice while requests fail. */
export function LoadStatus({
  loaded: { reply, error },
  what,
}: {
  loaded: Loaded<unknown>;
  what: string;
}): VNode | null {
  if (!error) return reply ? null : <Loading what={what} />;
  return (
    <Notice indicator={indicator(`Cannot read ${what}`, "wait", "alert")}>
      {capitalise(error)} The page keeps trying.
    </Notice>
  );
}
