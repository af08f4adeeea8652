import type { VNode } from "preact";
import type { HistoryEntry, HistoryReply } from "../../server/replies.ts";
import { capitalise, clockTime, splitWorkload } from "../format.ts";
import { type Loaded, useReply } from "../hooks.ts";
import { eventIndicator, indicator } from "../indicators.ts";
import { workloadHref } from "../route.ts";
import { Commit, Status } from "./inline.tsx";
import { Empty, LoadStatus, Notice } from "./panels.tsx";

const hasUnpushed = ({ entries, warning }: HistoryReply): boolean =>
  warning !== undefined || entries.some(({ commit }) => !commit);

export function useHistory(workload: string | undefined, limit: number, version: string): Loaded<HistoryReply> {
  const query = new URLSearchParams({ limit: String(limit), ...(workload && { workload }) });
  return useReply(`history?${query}`, version, hasUnpushed);
}

function Entry({ entry, brief }: { entry: HistoryEntry; brief: boolean }): VNode {
  const { at, subject, body, workload, commit, revision, by } = entry;
  const { namespace, name } = splitWorkload(workload ?? "");
  const prefix = `${namespace}/${name}: `;
  const what = subject.startsWith(prefix) ? subject.slice(prefix.length) : subject;
  return (
    <li class="entry">
      <time class="entry-time" dateTime={at} title={at}>
        {clockTime(Date.parse(at))}
      </time>
      <Status indicator={eventIndicator(entry)} />
      {!brief && (
        <span class="entry-workload">{workload && <a href={workloadHref(workload)}>{`${namespace}/${name}`}</a>}</span>
      )}
      <details class="entry-text">
        <summary class="entry-subject">{what}</summary>
        {body && <p class="entry-body">{body}</p>}
        {by && <p class="entry-body">By {by}</p>}
        {commit && (
          <p class="entry-body">
            Logged as <Commit revision={commit} />
          </p>
        )}
      </details>
      <span class="entry-commit">
        {!commit && <span class="unpushed">not in git yet</span>}
        <Commit revision={revision ?? commit} />
      </span>
    </li>
  );
}

function byDay(entries: HistoryEntry[]): [string, HistoryEntry[]][] {
  const format = new Intl.DateTimeFormat("en-GB", { dateStyle: "full" });
  const days = new Map<string, HistoryEntry[]>();
  for (const entry of entries) {
    const atMs = Date.parse(entry.at);
    const day = Number.isNaN(atMs) ? "Undated" : format.format(atMs);
    days.set(day, [...(days.get(day) ?? []), entry]);
  }
  return [...days];
}

/** `brief` omits the workload column, for use on one workload's page. */
export function LogEntries({ loaded, brief = false }: { loaded: Loaded<HistoryReply>; brief?: boolean }): VNode {
  const { entries, warning } = loaded.reply ?? {};
  return (
    <div class={brief ? "entries brief" : "entries"}>
      <LoadStatus loaded={loaded} what="the log" />
      {warning && (
        <Notice indicator={indicator("The log is incomplete", "wait", "alert")}>{capitalise(warning)}</Notice>
      )}
      {entries?.length === 0 && !warning && <Empty title="Nothing is logged">Each step of a release shows here.</Empty>}
      {byDay(entries ?? []).map(([day, ofDay]) => (
        <div key={day}>
          <p class="day">{day}</p>
          <ol aria-label={day}>
            {ofDay.map((entry, index) => (
              <Entry key={entry.commit ?? index} entry={entry} brief={brief} />
            ))}
          </ol>
        </div>
      ))}
    </div>
  );
}
