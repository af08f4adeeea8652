import type { VNode } from "preact";
import { useEffect, useErrorBoundary, useRef, useState } from "preact/hooks";
import { Status } from "./components/inline.tsx";
import { Empty, Loading, Notice } from "./components/panels.tsx";
import { BranchAlert } from "./components/sync.tsx";
import { capitalise, clockTime } from "./format.ts";
import { LiveStateContext, useLiveState } from "./hooks.ts";
import { type Indicator, indicator } from "./indicators.ts";
import type { LiveState, StreamConnection } from "./live-state.ts";
import { ClustersPage } from "./pages/clusters.tsx";
import { LogPage } from "./pages/log.tsx";
import { ObjectPage } from "./pages/object.tsx";
import { ObjectsPage } from "./pages/objects.tsx";
import { OverviewPage } from "./pages/overview.tsx";
import { SignInPage } from "./pages/sign-in.tsx";
import { WorkloadPage } from "./pages/workload.tsx";
import { objectIdIn, type PageRoute, useRoute } from "./route.ts";

const CONNECTIONS: Record<StreamConnection["state"], Indicator> = {
  connecting: indicator("Connecting", "quiet", "clock"),
  live: indicator("Live", "good", "commit"),
  lost: indicator("Offline", "bad", "alert"),
  locked: indicator("Signed out", "quiet", "dash"),
};

const TABS = [
  { section: "", label: "Workloads" },
  { section: "objects", label: "Objects" },
  { section: "clusters", label: "Clusters" },
  { section: "log", label: "Release log" },
];

function SignOut({ name }: { name: string }): VNode {
  const live = useLiveState();
  const [failed, setFailed] = useState(false);
  return (
    <>
      <span class="caller" title={name}>
        {name.replace(/ \(.*\)$/, "")}
      </span>
      <button type="button" class="button small" onClick={() => live.signOut().catch(() => setFailed(true))}>
        {failed ? "Sign-out failed: retry" : "Sign out"}
      </button>
    </>
  );
}

function Header({ path }: { path: string }): VNode {
  const live = useLiveState();
  const { status, connection } = live;
  const current = TABS.find(({ section }) => section === path.split("/")[0]) ?? TABS[0];
  return (
    <header class="top">
      <div class="top-inner">
        <span class="brand">
          <img src="assets/icon.svg" alt="" width="24" height="24" />
          <span class="brand-name">Belay</span>
        </span>
        <nav aria-label="Pages" class="tabs pages">
          {connection.state !== "locked" &&
            TABS.map((tab) => (
              <a
                key={tab.section}
                class="tab"
                href={`#/${tab.section}`}
                aria-current={tab === current ? "page" : undefined}
              >
                {tab.label}
              </a>
            ))}
        </nav>
        {status && <BranchAlert status={status} />}
        {status && (
          <span class="instance" title={status.instance}>
            <span class="instance-label">Instance </span>
            {status.instance}
          </span>
        )}
        <span role="status" aria-label="Connection" class="connection">
          <Status indicator={CONNECTIONS[connection.state]} />
        </span>
        {status && (live.api.hasToken || status.caller.signedIn) && <SignOut name={status.caller.name} />}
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
    return (
      <SignInPage reason={connection.reason} tokenWasSent={connection.tokenWasSent} failure={query.get("failure")} />
    );
  if (!status || !workloads) return connection.state === "lost" ? null : <Loading what="workloads" />;
  if (path === "" || path === "sign-in") return <OverviewPage status={status} workloads={workloads} query={query} />;
  if (path === "log") return <LogPage status={status} query={query} />;
  if (path === "clusters") return <ClustersPage status={status} query={query} />;
  if (path === "objects") return <ObjectsPage status={status} query={query} />;
  if (path.startsWith("objects/")) return <ObjectPage status={status} id={objectIdIn(path)} />;
  const view = workloads.get(path.replace(/^workloads\//, ""));
  if (view) return <WorkloadPage status={status} view={view} query={query} />;
  return (
    <Empty title="There is no such workload">
      It may have been removed, or you may lack the right to read it. <a href="#/">See all workloads</a>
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
