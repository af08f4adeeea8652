import type { VNode } from "preact";
import { useEffect, useErrorBoundary, useRef, useState } from "preact/hooks";
import { Status } from "./components/inline.tsx";
import { Empty, Loading, Notice } from "./components/panels.tsx";
import { capitalise, clockTime } from "./format.ts";
import { LiveStateContext, useLiveState } from "./hooks.ts";
import { type Indicator, indicator } from "./indicators.ts";
import type { LiveState, StreamConnection } from "./live-state.ts";
import { LogPage } from "./pages/log.tsx";
import { OverviewPage } from "./pages/overview.tsx";
import { ReleasePage } from "./pages/release.tsx";
import { SignInPage } from "./pages/sign-in.tsx";
import { type PageRoute, useRoute } from "./route.ts";

const CONNECTIONS: Record<StreamConnection["state"], Indicator> = {
  connecting: indicator("Connecting", "quiet", "clock"),
  live: indicator("Live", "good", "commit"),
  lost: indicator("Offline", "bad", "alert"),
  locked: indicator("Signed out", "quiet", "dash"),
};

function Header({ path }: { path: string }): VNode {
  const live = useLiveState();
  const { status, connection } = live;
  return (
    <header class="top">
      <div class="top-inner">
        <span class="brand">
          <img src="assets/icon.svg" alt="" width="24" height="24" />
          <span class="brand-name">Belay</span>
        </span>
        <nav aria-label="Pages" class="tabs">
          <a class="tab" href="#/" aria-current={path === "log" ? undefined : "page"}>
            Workloads
          </a>
          <a class="tab" href="#/log" aria-current={path === "log" ? "page" : undefined}>
            Release log
          </a>
        </nav>
        {status && <span class="instance">Instance {status.instance}</span>}
        <span role="status" aria-label="Connection">
          <Status indicator={CONNECTIONS[connection.state]} />
        </span>
        {status && live.api.hasToken && (
          <button type="button" class="button small" onClick={() => live.signIn(undefined)}>
            Sign out {status.caller.name}
          </button>
        )}
      </div>
    </header>
  );
}

function Disconnected({ reason }: { reason: string }): VNode {
  const live = useLiveState();
  const retry = (
    <button type="button" class="button" onClick={() => live.connect()}>
      Try now
    </button>
  );
  return (
    <Notice indicator={indicator("Not connected to Belay", "bad", "alert")} action={retry} urgent>
      {capitalise(reason)} {live.workloads && `The data shown is from ${clockTime(live.lastSeenMs)}. `}
      The page keeps trying.
    </Notice>
  );
}

function Page({ route: { path, query } }: { route: PageRoute }): VNode | null {
  const { connection, status, workloads } = useLiveState();
  const [error] = useErrorBoundary();
  if (error) return <Empty title="This page could not be shown">Reload it. {String(error)}</Empty>;
  if (connection.state === "locked")
    return <SignInPage reason={connection.reason} tokenWasSent={connection.tokenWasSent} />;
  if (!status || !workloads) return connection.state === "lost" ? null : <Loading what="workloads" />;
  if (path === "") return <OverviewPage status={status} workloads={workloads} query={query} />;
  if (path === "log") return <LogPage status={status} query={query} />;
  const view = workloads.get(path.replace(/^workloads\//, ""));
  if (view) return <ReleasePage view={view} />;
  return (
    <Empty title="There is no such workload">
      It may have been removed, or your token may not cover it. <a href="#/">See all workloads</a>
    </Empty>
  );
}

export function Layout({ live }: { live: LiveState }): VNode {
  const route = useRoute();
  const [, setChanges] = useState(0);
  const main = useRef<HTMLElement>(null);
  const shown = useRef(route.path);
  useEffect(() => live.start(() => setChanges((changes) => changes + 1)), [live]);
  // After navigation the focused link no longer exists, so focus moves to the new page for screen readers.
  useEffect(() => {
    if (shown.current === route.path) return;
    shown.current = route.path;
    main.current?.focus({ preventScroll: true });
    window.scrollTo(0, 0);
  }, [route.path]);

  return (
    <LiveStateContext.Provider value={live}>
      <button type="button" class="button skip" onClick={() => main.current?.focus()}>
        Skip to content
      </button>
      <Header path={route.path} />
      <main ref={main} tabIndex={-1} class="page">
        {live.connection.state === "lost" && <Disconnected reason={live.connection.reason} />}
        <Page key={route.path} route={route} />
      </main>
    </LiveStateContext.Provider>
  );
}
