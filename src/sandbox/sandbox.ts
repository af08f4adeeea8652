import { setMaxListeners } from "node:events";
import { createInMemoryProvider, DEFAULT_BOUNDS_SECONDS, type ScrapeSource } from "../analysis/in-memory-provider.ts";
import type { MetricProvider } from "../analysis/provider.ts";
import type { Clock } from "../base/clock.ts";
import { type KubeObject, type ObjectRef, refOf } from "../base/object.ts";
import { fieldsOf } from "../base/value.ts";
import type { Behaviour } from "./behaviour.ts";
import { SandboxCluster } from "./cluster.ts";
import { autoscalers } from "./controllers/autoscaler.ts";
import { daemonSets } from "./controllers/daemon-set.ts";
import { deployments } from "./controllers/deployment.ts";
import {
  type DisruptionBudget,
  disruptionBudgets,
  disruptionsAllowed,
  podsUnder,
} from "./controllers/disruption-budget.ts";
import { jobs } from "./controllers/job.ts";
import { Kubelet } from "./controllers/kubelet.ts";
import { ControlLoop, type Reconciler } from "./controllers/loop.ts";
import { type EvictionCause, evictedStatus } from "./controllers/pod-status.ts";
import { NODE, POD, type Pod } from "./controllers/pods.ts";
import { replicaSets } from "./controllers/replica-set.ts";
import { statefulSets } from "./controllers/stateful-set.ts";
import { ROUTE } from "./traffic/routes.ts";
import { Traffic, type TrafficOptions } from "./traffic/traffic.ts";

export interface SandboxOptions extends Partial<TrafficOptions> {
  nodes?: number;
  /** How many CPUs the pods of one node may request together. */
  nodeCpus?: number;
  /** How many pods fit. Any more are Unschedulable. */
  capacity?: number;
  /** Answers custom metric queries. Without it, they return no data. */
  custom?: ScrapeSource["custom"];
}

/** A whole cluster in memory: the API server, Kubernetes's controllers, pods, requests to them, and their metrics. */
export class Sandbox {
  readonly cluster: SandboxCluster;
  readonly traffic: Traffic;
  readonly metrics: MetricProvider;
  /** The replica count that each workload's load needs, by `namespace/name`. The workload's autoscaler scales to it. */
  readonly demand = new Map<string, number>();
  readonly #clock: Clock;
  readonly #kubelet = new Kubelet();
  readonly #loop: ControlLoop;

  constructor(clock: Clock, options: SandboxOptions = {}) {
    const { nodes = 3, capacity, custom, requestsPerSecond = 100, proxyLagMs = 300, scrapeIntervalMs = 2000 } = options;
    this.#clock = clock;
    this.cluster = new SandboxCluster(clock);
    this.cluster.serve(ROUTE);
    for (let number = 1; number <= nodes; number++) {
      const name = `node-${number}`;
      const labels = { "kubernetes.io/hostname": name, "kubernetes.io/os": "linux" };
      const allocatable = { cpu: String(options.nodeCpus ?? 64), memory: "1Ti", pods: "100000" };
      this.cluster.api.insert({ ...NODE, metadata: { name, labels }, status: { allocatable } });
    }
    if (capacity !== undefined) this.#kubelet.capacity = capacity;
    const { connections, registrationMs } = options;
    const traffic = { requestsPerSecond, proxyLagMs, scrapeIntervalMs, connections, registrationMs };
    this.traffic = new Traffic(clock, (pod) => this.#kubelet.process(pod), traffic);
    const pods: ScrapeSource["pods"] = (namespace) => this.traffic.scraped(namespace);
    this.metrics = createInMemoryProvider({ boundsSeconds: DEFAULT_BOUNDS_SECONDS, pods, custom });
    const kubelet: Reconciler<Pod> = {
      kind: POD,
      reconcile: (pod, api, nowMs) => {
        this.traffic.changed();
        return this.#kubelet.reconcile(pod, api, nowMs);
      },
    };
    const controllers = [
      replicaSets,
      deployments,
      statefulSets,
      daemonSets,
      jobs,
      autoscalers(this.demand),
      disruptionBudgets,
    ];
    this.#loop = new ControlLoop(this.cluster.api, clock, [kubelet, ...controllers]);
  }

  start(signal: AbortSignal): void {
    const { store } = this.cluster;
    setMaxListeners(0, signal);
    this.traffic.start(store, signal);
    this.#loop.start(signal);
    store.listen(POD, (pod, { after }) => after ?? this.#podRemoved(pod as Pod), signal);
    store.listen(
      POD,
      (pod) => this.#budgetsOf(pod).forEach((budget) => void this.#loop.enqueue(refOf(budget))),
      signal,
    );
  }

  /** True when no controller has work queued. Pods may still be starting or terminating. */
  get idle(): boolean {
    return this.#loop.idle;
  }

  pods(namespace?: string): Pod[] {
    return this.cluster.store.list<Pod>({ ...POD, namespace });
  }

  /**
   * The environment and mounted keys that the pod's process started with. Undefined while the process is not running.
   */
  settingsOf(pod: Pod): Record<string, string> | undefined {
    return this.#kubelet.process(pod)?.values;
  }

  /** Overrides the behaviour of the matching pods, including future ones, until the returned function is called. */
  overrideBehaviour(matches: (pod: Pod) => boolean, behaviour: Partial<Behaviour>): () => void {
    const override = { matches, behaviour };
    const toggle = (verb: "add" | "delete"): void => {
      this.traffic.changed();
      this.#kubelet.overrides[verb](override);
      for (const pod of this.pods().filter(matches)) this.#loop.enqueue(refOf(pod));
    };
    toggle("add");
    return () => toggle("delete");
  }

  /** Makes the pod's process exit once. The kubelet restarts it. */
  crash(pod: Pod): void {
    this.traffic.changed();
    this.#kubelet.kill(pod, this.#clock.now());
    this.#loop.enqueue(refOf(pod));
  }

  setCapacity(pods: number): void {
    this.#kubelet.capacity = pods;
    for (const pod of this.#kubelet.unscheduled.values()) this.#loop.enqueue(refOf(pod));
  }

  /** Limits the pods that ReplicaSets can create in the namespace. Undefined lifts the limit. */
  setPodQuota(namespace: string, pods: number | undefined): void {
    if (pods === undefined) this.cluster.admission.podQuotas.delete(namespace);
    else this.cluster.admission.podQuotas.set(namespace, pods);
  }

  /** Fails every write and dry run of the matching objects, as a webhook that is down does, until the returned function is called. */
  failWebhook(matches: (ref: ObjectRef) => boolean): () => void {
    this.cluster.admission.downWebhooks.add(matches);
    return () => void this.cluster.admission.downWebhooks.delete(matches);
  }

  /** Makes the node unreachable until the returned function is called. Its pods stop serving. */
  failNode(name: string): () => void {
    const report = (status: "True" | "Unknown"): void => {
      if (status === "True") this.#kubelet.lostNodes.delete(name);
      else this.#kubelet.lostNodes.set(name, this.#clock.now());
      const before = fieldsOf(this.cluster.store.get({ ...NODE, name })?.status);
      this.cluster.api.setStatus({ ...NODE, name }, { ...before, conditions: [{ type: "Ready", status }] });
      for (const object of [...this.pods(), ...this.cluster.store.list(daemonSets.kind)])
        this.#loop.enqueue(refOf(object));
    };
    report("Unknown");
    return () => report("True");
  }

  /** Evicts the pod as `kubectl drain` does. Returns false if a PodDisruptionBudget forbids that. */
  drainPod(pod: Pod): boolean {
    const { api } = this.cluster;
    const covers = (budget: DisruptionBudget): boolean =>
      podsUnder(budget, api).some(({ metadata }) => metadata.uid === pod.metadata.uid);
    if (this.#budgetsOf(pod).some((budget) => covers(budget) && disruptionsAllowed(budget, api) === 0)) return false;
    api.delete(refOf(pod));
    return true;
  }

  /** Evicts the pod as its kubelet does. It stops at once, and stays in the phase Failed. */
  evictPod(pod: Pod, cause: EvictionCause): void {
    this.cluster.api.setStatus(refOf(pod), evictedStatus(cause));
    this.#podRemoved(pod);
  }

  #budgetsOf({ metadata: { namespace } }: KubeObject): DisruptionBudget[] {
    return this.cluster.store.list<DisruptionBudget>({ ...disruptionBudgets.kind, namespace });
  }

  #podRemoved(pod: Pod): void {
    this.#kubelet.forget(pod);
    this.setCapacity(this.#kubelet.capacity);
  }
}
