import { backoffMs } from "../../base/clock.ts";
import { refOf } from "../../base/object.ts";
import type { ApiServer } from "../api/server.ts";
import { type Behaviour, behaviourOf, type ResolvedConfig, resolveConfig } from "../behaviour.ts";
import { NEVER, type Reconciler } from "./loop.ts";
import { type ContainerState, podStatus, unschedulableStatus } from "./pod-status.ts";
import { isTerminating, NODE, POD, type Pod } from "./pods.ts";

/** A pod's running program. It keeps the settings that it started with. */
export interface PodProcess {
  values: Record<string, string>;
  behaviour: Behaviour;
  sinceMs: number;
}

/** Trouble from outside, which changes how the chosen pods act for as long as it lasts. */
interface BehaviourOverride {
  strikes(pod: Pod): boolean;
  behaviour: Partial<Behaviour>;
}

interface PodRuntime {
  process?: PodProcess;
  /** When the containers may next be started. */
  startAtMs: number;
  restarts: number;
  /** Exits in a row, which lengthen the wait before the next start. */
  failures: number;
  /** When a pod that is being deleted has ended. */
  endAtMs?: number;
}

const PULL_MS = 500;
/** From starting to passing the first probe, or to crashing. */
const BOOT_MS = 500;
const RETRY_MS = 5000;
const GRACE_MS = 2000;

/** The scheduler and every node's kubelet in one. */
export class Kubelet implements Reconciler<Pod> {
  readonly kind = POD;
  readonly overrides = new Set<BehaviourOverride>();
  /** The pods that wait for room, by UID. */
  readonly unscheduled = new Map<string | undefined, Pod>();
  /** How many pods fit on all nodes together. */
  capacity = Number.POSITIVE_INFINITY;
  readonly #runtimes = new Map<string | undefined, PodRuntime>();
  #scheduled = 0;

  /** What answers on the pod's address now. */
  process(pod: Pod): PodProcess | undefined {
    const process = this.#runtimes.get(pod.metadata.uid)?.process;
    if (!process || this.overrides.size === 0) return process;
    return { ...process, behaviour: this.#withOverrides(pod, process.behaviour) };
  }

  /** Makes the pod's program exit. */
  kill(pod: Pod, nowMs: number): void {
    const slot = this.#runtimes.get(pod.metadata.uid);
    if (!slot?.process) return;
    slot.process = undefined;
    slot.startAtMs = nowMs + (slot.failures === 0 ? PULL_MS : backoffMs(slot.failures - 1, 10_000, 300_000));
    slot.failures++;
  }

  forget(pod: Pod): void {
    this.#runtimes.delete(pod.metadata.uid);
    this.unscheduled.delete(pod.metadata.uid);
  }

  reconcile(pod: Pod, api: ApiServer, nowMs: number): number {
    if (pod.spec.nodeName === undefined) return this.#schedule(pod, api, nowMs);
    const slot = this.#runtimeOf(pod, nowMs);
    if (isTerminating(pod)) return this.#terminate(pod, slot, api, nowMs);
    if (pod.status.phase === "Succeeded" || pod.status.phase === "Failed") return NEVER;
    const [state, nextMs] = this.#start(pod, slot, api, nowMs) ?? this.#run(pod, slot, nowMs);
    api.setStatus(refOf(pod), podStatus(pod, state, slot.restarts, nowMs));
    return nextMs;
  }

  #runtimeOf({ metadata }: Pod, nowMs: number): PodRuntime {
    const slot = this.#runtimes.get(metadata.uid) ?? { startAtMs: nowMs + PULL_MS, restarts: 0, failures: 0 };
    this.#runtimes.set(metadata.uid, slot);
    return slot;
  }

  #schedule(pod: Pod, api: ApiServer, nowMs: number): number {
    const nodes = api.store.list(NODE);
    const node = nodes[this.#scheduled % nodes.length];
    if (node && this.#runtimes.size < this.capacity) {
      this.#scheduled++;
      this.unscheduled.delete(pod.metadata.uid);
      this.#runtimeOf(pod, nowMs);
      api.store.put({ ...pod, spec: { ...pod.spec, nodeName: node.metadata.name } });
    } else {
      this.unscheduled.set(pod.metadata.uid, pod);
      api.setStatus(refOf(pod), unschedulableStatus(pod, nodes.length, nowMs));
    }
    return NEVER;
  }

  /** Starts the program if it is due. Returns why it is not running, if it is not. */
  #start(pod: Pod, slot: PodRuntime, api: ApiServer, nowMs: number): [ContainerState, number] | undefined {
    if (slot.process) return undefined;
    if (nowMs < slot.startAtMs) return [waitingToStart(pod, slot, nowMs), slot.startAtMs];
    const { values, missing } = configOf(pod, api);
    const behaviour = behaviourOf(pod.spec, values);
    if (this.#withOverrides(pod, behaviour).unpullable) {
      const image = `"${pod.spec.containers[0]?.image}"`;
      const backOffAtMs = slot.startAtMs + GRACE_MS;
      return nowMs < backOffAtMs
        ? [{ is: "waiting", reason: "ErrImagePull", message: `failed to pull image ${image}: not found` }, backOffAtMs]
        : [{ is: "waiting", reason: "ImagePullBackOff", message: `Back-off pulling image ${image}` }, NEVER];
    }
    if (missing) return [{ is: "waiting", reason: "CreateContainerConfigError", message: missing }, nowMs + RETRY_MS];
    slot.process = { values, behaviour, sinceMs: nowMs };
    slot.restarts = slot.failures;
    return undefined;
  }

  #run(pod: Pod, slot: PodRuntime, nowMs: number): [ContainerState, number] {
    const process = this.process(pod);
    if (!process) return [waitingToStart(pod, slot, nowMs), slot.startAtMs];
    const { behaviour, sinceMs } = process;
    const upAtMs = sinceMs + BOOT_MS + (behaviour.crashes ? 0 : behaviour.startDelayMs);
    if (nowMs < upAtMs) return [{ is: "running", sinceMs, ready: false }, upAtMs];
    if ((pod.spec.restartPolicy ?? "Always") !== "Always") {
      slot.process = undefined;
      return [{ is: "terminated", exitCode: Number(behaviour.crashes) }, NEVER];
    }
    if (!behaviour.crashes) return [{ is: "running", sinceMs, ready: !behaviour.neverReady }, NEVER];
    this.kill(pod, nowMs);
    return this.#run(pod, slot, nowMs);
  }

  #terminate(pod: Pod, slot: PodRuntime, api: ApiServer, nowMs: number): number {
    const graceful = this.process(pod)?.behaviour.graceful;
    slot.endAtMs ??= nowMs + (graceful ? GRACE_MS : PULL_MS);
    if (nowMs >= slot.endAtMs) {
      api.erase(pod);
      return NEVER;
    }
    if (!graceful && slot.process) {
      slot.process = undefined;
      const stopped = podStatus(pod, { is: "terminated", exitCode: 0 }, slot.restarts, nowMs);
      api.setStatus(refOf(pod), stopped);
    }
    return slot.endAtMs;
  }

  #withOverrides(pod: Pod, own: Behaviour): Behaviour {
    let behaviour = own;
    for (const affliction of this.overrides) {
      if (affliction.strikes(pod)) behaviour = { ...behaviour, ...affliction.behaviour };
    }
    return behaviour;
  }
}

function waitingToStart(pod: Pod, slot: PodRuntime, nowMs: number): ContainerState {
  if (slot.failures === 0) return { is: "waiting", reason: "ContainerCreating" };
  const seconds = Math.ceil((slot.startAtMs - nowMs) / 10_000) * 10;
  const container = `container=${pod.spec.containers[0]?.name} pod=${pod.metadata.name}`;
  return { is: "waiting", reason: "CrashLoopBackOff", message: `back-off ${seconds}s restarting failed ${container}` };
}

function configOf({ metadata, spec }: Pod, api: ApiServer): ResolvedConfig {
  const { namespace } = metadata;
  return resolveConfig(spec, (kind, name) => api.store.get({ apiVersion: "v1", kind, namespace, name }));
}
