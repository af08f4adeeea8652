import type { StoreConfig } from "../cluster/records.ts";
import { secretReader } from "../cluster/secrets.ts";
import { createHooks } from "../hooks/runner.ts";
import type { FailedPodsHandler, GitHistory, Releases } from "../release/reconciler/port.ts";
import { createReleases } from "../release/reconciler/releases.ts";
import { createSyncEngine } from "../sync/engine.ts";
import type { DesiredStateOverlay, SyncEngine } from "../sync/port.ts";
import type { ControllerPorts, ControllerSettings } from "./port.ts";
import type { Takeovers } from "./takeovers.ts";

export interface ReconcilerOptions {
  ports: Omit<ControllerPorts, "repository">;
  settings: ControllerSettings;
  store: StoreConfig;
  /** The instance's key. */
  key: Buffer;
  history: GitHistory;
  takeovers?: Takeovers;
  onFailedPods?: FailedPodsHandler;
}

export interface Reconcilers {
  engine: SyncEngine;
  releases: Releases;
  /** Loads both from their records and starts them. It needs only the API server, not git. */
  start(): Promise<void>;
}

/**
 * Connects the sync engine and the releases: releases write through the engine, and override what the engine applies.
 */
export function createReconcilers(options: ReconcilerOptions, signal: AbortSignal): Reconcilers {
  const { ports, settings, store, key, history, takeovers, onFailedPods } = options;
  const { clock, log, createAnalyzer, exchange } = ports;
  const { namespaces, callbackUrl: callbackBase } = settings;
  const { cluster, instance } = store;
  const readSecret = secretReader(cluster, store.namespace);
  const hooks = ports.hooks ?? createHooks({ cluster, instance, clock, log, readSecret, callbackBase, exchange });
  const releases = createReleases({ store, key, clock, log, createAnalyzer, hooks, history, namespaces, onFailedPods });
  const overlay: DesiredStateOverlay = {
    desiredObject: (declared) =>
      takeovers?.withholds(declared) ? undefined : releases.overlay.desiredObject(declared),
    mustKeep: (object) => releases.overlay.mustKeep(object),
    mayChange: (config) => releases.overlay.mayChange?.(config) === true,
    releaseOf: (workload) => releases.overlay.releaseOf?.(workload),
    onChange(changed) {
      releases.overlay.onChange(changed);
      takeovers?.onChange(changed);
    },
  };
  const engine = createSyncEngine({ store, key, overlay, clock, log, namespaces });
  const start = async (): Promise<void> => {
    await engine.start(signal);
    await releases.start(engine, signal);
  };
  return { engine, releases, start };
}
