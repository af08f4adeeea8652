import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { StatusReply } from "../../server/replies.ts";
import { LogEntries, useHistory } from "../components/log-entries.tsx";
import { useLiveState, useTitle } from "../hooks.ts";

const FIRST_ENTRIES = 50;
/** The API's maximum `limit`. */
const MAX_ENTRIES = 500;

function Log({ status, workload }: { status: StatusReply; workload: string | undefined }): VNode {
  const [limit, setLimit] = useState(FIRST_ENTRIES);
  // Sync entries have no stream event of their own, so the log is also fetched again after each poll.
  const version = [useLiveState().logVersion(), status.polledAt, status.sync?.revision].join();
  const loaded = useHistory(workload, limit, version);
  const shown = loaded.reply?.entries.length ?? 0;
  return (
    <section class="card" aria-label="Entries">
      <LogEntries loaded={loaded} />
      {shown >= limit && (
        <div class="more">
          {limit < MAX_ENTRIES ? (
            <button type="button" class="button" onClick={() => setLimit(Math.min(MAX_ENTRIES, limit * 3))}>
              Show older
            </button>
          ) : (
            <span class="aside">
              For older entries, run <code>belay log</code>.
            </span>
          )}
        </div>
      )}
    </section>
  );
}

export function LogPage({ status, query }: { status: StatusReply; query: URLSearchParams }): VNode {
  useTitle("Release log");
  const workload = query.get("workload") ?? undefined;
  return (
    <>
      <div class="heading">
        <h1>Release log</h1>
        <div class="facts">
          <span>
            Each entry is a commit on <code>{status.statusBranch}</code>
          </span>
          {workload && (
            <span>
              Only {workload}. <a href="#/log">Show all</a>
            </span>
          )}
        </div>
      </div>
      <Log key={workload} status={status} workload={workload} />
    </>
  );
}
