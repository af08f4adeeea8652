import { pino } from "pino";
import { onTestFinished } from "vitest";
import type { Clock } from "../../src/base/clock.ts";
import { type KubeObject, keyOf, refOf } from "../../src/base/object.ts";
import type { Cluster } from "../../src/cluster/port.ts";
import { settings as settingsSchema } from "../../src/policy/schema/settings.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { SandboxCluster } from "../../src/sandbox/cluster.ts";
import type { Source } from "../../src/source/port.ts";
import { createSyncEngine } from "../../src/sync/engine.ts";
import type { DesiredStateOverlay } from "../../src/sync/port.ts";
import type { Drift } from "../../src/sync/report.ts";
import { SHOP } from "../support/manifests.ts";

export function sourceOf(objects: KubeObject[], settings: object = {}): Source {
  const declared = objects.map((object, index) => ({
    object,
    asRead: object,
    at: { file: "a.yaml", line: index + 1 },
  }));
  return {
    objects: new Map(declared.map((each) => [keyOf(each.object), each])),
    policies: new Map(),
    providers: new Map(),
    channels: new Map(),
    settings: settingsSchema.parse(settings),
    findings: [],
  };
}

export function annotated(object: KubeObject, annotations: Record<string, string>): KubeObject {
  return {
    ...object,
    metadata: { ...object.metadata, annotations: { ...object.metadata.annotations, ...annotations } },
  };
}

export interface EngineOptions {
  instance?: string;
  /** For the records. */
  namespace?: string;
  namespaces?: string[];
  overlay?: DesiredStateOverlay;
}

/** One process of the engine. The caller stops it. */
export async function startEngine(cluster: Cluster, clock: Clock, options: EngineOptions = {}) {
  const { instance = "default", namespace = "default", namespaces } = options;
  const overlay: DesiredStateOverlay = options.overlay ?? { desiredObject: (object) => object, mustKeep: () => false };
  const store = { cluster, namespace, instance };
  const engine = createSyncEngine({
    store,
    key: Buffer.from("k"),
    overlay,
    clock,
    log: pino({ enabled: false }),
    namespaces,
  });
  const reported = { drifts: [] as Drift[], fights: [] as Drift[], health: [] as string[] };
  engine.subscribe({
    drift: (drift) => reported.drifts.push(drift),
    fight: (drift) => reported.fights.push(drift),
    health: (object, { state }) => reported.health.push(`${object} ${state}`),
  });
  const stopping = new AbortController();
  await engine.start(stopping.signal);
  let commits = 0;
  const sync = (objects: KubeObject[], { settings = {}, confirmed = [] as string[], revision = "" } = {}) =>
    engine.sync({ revision: revision || `r${++commits}`, source: sourceOf(objects, settings), confirmed });
  return { engine, overlay, ...reported, sync, stop: () => stopping.abort() };
}

/** An in-memory API server with the namespace `shop`, and no controllers. */
export async function sandboxRig(options: EngineOptions = {}) {
  const clock = new VirtualClock();
  const cluster = new SandboxCluster(clock);
  cluster.api.create(SHOP);
  const start = async (more: EngineOptions = {}) => {
    const started = await startEngine(cluster, clock, { ...options, ...more });
    onTestFinished(started.stop);
    const sync: typeof started.sync = (...args) => clock.run(started.sync(...args));
    return { ...started, sync };
  };
  return {
    ...(await start()),
    clock,
    cluster,
    start,
    live: (object: KubeObject) => cluster.store.get(refOf(object)),
    edit: (object: KubeObject, patch: object, fieldManager = "kubectl-edit") =>
      cluster.api.patch(refOf(object), patch, { fieldManager }),
    /** Every request made during the work, with `record` for those about Belay's own. */
    async requests(work: () => Promise<unknown>) {
      const made: string[] = [];
      cluster.intercept = ({ verb, ref }) =>
        made.push(`${verb} ${ref.name.startsWith("belay.") ? "record" : ref.name || ref.kind}`);
      await work();
      cluster.intercept = undefined;
      return made;
    },
  };
}
