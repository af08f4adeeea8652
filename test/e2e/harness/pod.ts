import { setTimeout as delay } from "node:timers/promises";
import { deepEqual } from "../../../src/base/digest.ts";
import type { KubeObject } from "../../../src/base/object.ts";
import { type Cluster, ClusterError } from "../../../src/cluster/port.ts";
import type { Transport } from "../../../src/cluster/transport.ts";
import {
  type Behaviour,
  behaviourOf,
  type Container,
  type PodSpec,
  resolveConfig,
} from "../../../src/sandbox/behaviour.ts";
import { Application } from "./application.ts";
import { justStalled } from "./stalls.ts";

const STEP_MS = 100;
const RETRY_MS = 1000;
/** How long a graceful pod serves after SIGTERM: well over the proxy's lag. */
const LINGER_MS = 3000;
const DEFAULT_PORT = 8080;

export interface Pod extends KubeObject {
  spec: PodSpec & {
    containers: (Container & { ports?: { name?: string; containerPort: number }[] })[];
    nodeName?: string;
    restartPolicy: string;
  };
  status?: { phase?: string; podIP?: string; conditions?: { type: string; status: string }[] };
}

export interface PodHost {
  api: Cluster;
  transport: Transport;
  signal: AbortSignal;
  /** What the test has ordered for this pod, over what its image and config say. */
  overrides(pod: Pod): Partial<Behaviour>;
}

interface Observed {
  phase: "Pending" | "Running" | "Succeeded" | "Failed";
  state: object;
  ready?: boolean;
  crashes?: number;
}

export function declaredPorts({ spec }: Pod): { name?: string; containerPort: number }[] {
  return spec.containers.flatMap((container: Pod["spec"]["containers"][number]) => container.ports ?? []);
}

/** One pod's life on its node, from being scheduled to being gone from the API server. */
export class RunningPod {
  /** As last seen. */
  pod: Pod;
  /** Present while its process is up. */
  application: Application | undefined;
  readonly address: string;
  readonly #host: PodHost;
  readonly #createdMs = Date.now();
  #config: Record<string, string> | undefined;
  #own: Behaviour;
  #startedMs = 0;
  #crashedMs = 0;
  #crashes = 0;
  #reported: Observed | undefined;
  #readyChangedMs = Date.now();
  #gone = false;

  constructor(pod: Pod, address: string, host: PodHost) {
    this.pod = pod;
    this.address = address;
    this.#host = host;
    this.#own = behaviourOf(pod.spec, {});
  }

  async run(): Promise<void> {
    const { signal } = this.#host;
    while (!signal.aborted && !this.#gone) {
      try {
        if (this.pod.metadata.deletionTimestamp) await this.#terminate();
        else if (!/Succeeded|Failed/.test(this.#reported?.phase ?? "")) await this.#report(await this.#step());
        await delay(this.#config ? STEP_MS : RETRY_MS / 2);
      } catch (error) {
        // The API server may be restarting, or the pod gone. The next round sees which.
        if (!(error instanceof ClusterError) && !signal.aborted) throw error;
        await delay(RETRY_MS);
      }
    }
    this.#stopProcess();
  }

  /** The object is gone from the API server, or the node is shutting down. */
  end(): void {
    this.#gone = true;
    this.#stopProcess();
  }

  /** SIGTERM, which must not wait for the next round: the proxy's lag is measured against it. */
  signalTermination(): void {
    if (!this.#behaviour().graceful && !justStalled()) this.#stopProcess();
  }

  #behaviour(): Behaviour {
    return { ...this.#own, ...this.#host.overrides(this.pod) };
  }

  async #step(): Promise<Observed> {
    if (!this.#config) {
      const blocked = this.#behaviour().unpullable ? this.#pullFailure() : await this.#configure();
      if (blocked) return { phase: "Pending", state: { waiting: blocked } };
    }
    const { crashes, startDelayMs, neverReady } = this.#behaviour();
    const { restartPolicy } = this.pod.spec;
    if (crashes && restartPolicy !== "Never") return this.#crashLoop();
    this.#startedMs ||= Date.now();
    const running = { running: { startedAt: timestamp(this.#startedMs) } };
    if (Date.now() - this.#startedMs < startDelayMs) return { phase: "Running", state: running };
    if (restartPolicy !== "Always") return { phase: crashes ? "Failed" : "Succeeded", state: exited(crashes ? 1 : 0) };
    this.application ??= await this.#startProcess();
    return { phase: "Running", state: running, ready: !neverReady };
  }

  #pullFailure(): object {
    const { image } = this.pod.spec.containers[0] as Container;
    return Date.now() - this.#createdMs < RETRY_MS
      ? { reason: "ErrImagePull", message: `failed to pull image "${image}": not found` }
      : { reason: "ImagePullBackOff", message: `Back-off pulling image "${image}"` };
  }

  /** Reads config from the server rather than a cache, so that a pod sees whatever was applied before it. */
  async #configure(): Promise<object | undefined> {
    const { metadata } = this.pod;
    // Admission adds this volume to every pod. It is no config of the user's, and nothing here publishes its ConfigMap.
    const volumes = this.pod.spec.volumes?.filter((volume) => !JSON.stringify(volume).includes("kube-root-ca.crt"));
    const spec = { ...this.pod.spec, volumes };
    const found = new Map<string, KubeObject | undefined>();
    resolveConfig(spec, (kind, name) => void found.set(`${kind}/${name}`, undefined));
    for (const key of found.keys()) {
      const [kind, name] = key.split("/") as [string, string];
      found.set(key, await this.#host.api.get({ apiVersion: "v1", kind, namespace: metadata.namespace, name }));
    }
    const { values, missing } = resolveConfig(spec, (kind, name) => found.get(`${kind}/${name}`));
    if (missing) return { reason: "CreateContainerConfigError", message: missing };
    this.#config = values;
    this.#own = behaviourOf(spec, values);
    return undefined;
  }

  /** The kubelet's back-off, ten times faster. */
  #crashLoop(): Observed {
    this.#stopProcess();
    this.#startedMs = 0;
    if (Date.now() - this.#crashedMs >= Math.min(30_000, (RETRY_MS / 2) * 2 ** this.#crashes)) {
      this.#crashes++;
      this.#crashedMs = Date.now();
    }
    const waiting = { reason: "CrashLoopBackOff", message: "back-off restarting failed container" };
    return { phase: "Running", state: { waiting }, crashes: this.#crashes };
  }

  async #startProcess(): Promise<Application> {
    const version = this.pod.spec.containers[0]?.image?.split("/").at(-1) ?? "";
    const identity = { version, pod: this.pod.metadata.name, config: this.#config ?? {} };
    const application = new Application(identity, () => this.#behaviour());
    const ports = new Set(declaredPorts(this.pod).map(({ containerPort }) => containerPort));
    await application.start(this.address, ports.size > 0 ? [...ports] : [DEFAULT_PORT]);
    return application;
  }

  #stopProcess(): void {
    this.application?.stop();
    this.application = undefined;
  }

  async #terminate(): Promise<void> {
    if (this.application && this.#behaviour().graceful) await delay(LINGER_MS);
    while (this.application && justStalled()) await delay(STEP_MS);
    this.#stopProcess();
    const body = { gracePeriodSeconds: 0, preconditions: { uid: this.pod.metadata.uid } };
    await this.#host.transport.json({ method: "DELETE", path: this.#path(), body, signal: this.#host.signal });
    this.#gone = true;
  }

  async #report(observed: Observed): Promise<void> {
    if (deepEqual(observed, this.#reported)) return;
    const { phase, state, ready = false } = observed;
    if (ready !== (this.#reported?.ready ?? false)) this.#readyChangedMs = Date.now();
    const condition = { status: ready ? "True" : "False", lastTransitionTime: timestamp(this.#readyChangedMs) };
    const status = {
      phase,
      podIP: this.address,
      podIPs: [{ ip: this.address }],
      startTime: timestamp(this.#createdMs),
      conditions: ["Ready", "ContainersReady"].map((type) => ({ type, ...condition })),
      containerStatuses: this.pod.spec.containers.map(({ name, image }) => ({
        name,
        image,
        imageID: "",
        ready,
        started: "running" in state,
        restartCount: Math.max(0, this.#crashes - ("running" in state ? 0 : 1)),
        state,
        lastState: this.#crashes > 0 ? exited(1) : {},
      })),
    };
    await this.#host.transport.json({
      method: "PATCH",
      path: `${this.#path()}/status`,
      // The uid keeps a late report off a StatefulSet's next pod of the same name.
      body: { metadata: { uid: this.pod.metadata.uid }, status },
      contentType: "application/strategic-merge-patch+json",
      signal: this.#host.signal,
    });
    this.#reported = observed;
  }

  #path(): string {
    return `/api/v1/namespaces/${this.pod.metadata.namespace}/pods/${this.pod.metadata.name}`;
  }
}

function exited(exitCode: number): object {
  return { terminated: { exitCode, reason: exitCode === 0 ? "Completed" : "Error" } };
}

function timestamp(atMs: number): string {
  return new Date(atMs).toISOString().replace(/\.\d+/, "");
}
