// Workloads with no pods: those that KEDA puts to sleep, and those that a person scales to zero.
import { refOf, TRACK_LABEL } from "../../src/base/object.ts";
import { isReady, isTerminating } from "../../src/sandbox/controllers/pods.ts";
import { autoscaler, SCALED_OBJECT } from "../support/manifests.ts";
import type { Member } from "./shop.ts";
import type { SimulatedShop } from "./simulated-shop.ts";
import { partsOf } from "./version.ts";

const POLL_MS = 5000;

/** A paused Deployment whose template matches no ReplicaSet wakes its newest one, which Belay's pin may not select. */
export const restartAtZeroOf = ({ name }: Member): string => `a restart of ${name} while it is paused at zero`;

export class ScaleToZero {
  /** The workloads whose KEDA trigger is not active. */
  readonly idle = new Set<Member>();
  readonly #trial: SimulatedShop;
  /** What brings each sleeping workload's clients back. */
  readonly #silenced = new Map<Member, () => void>();
  /** The workloads that some commit has held at zero. */
  readonly #zeroed = new Set<Member>();
  /** For each workload, the parts of versions that it may have been given with no pod to try them on. */
  readonly #untried = new Map<Member, Set<string>>();

  constructor(trial: SimulatedShop) {
    this.#trial = trial;
    trial.cluster.serve(SCALED_OBJECT);
  }

  start(): void {
    const trial = this.#trial;
    for (const member of trial.members) {
      trial.cluster.store.listen({ apiVersion: "apps/v1", kind: member.kind }, ({ metadata }, { before, after }) => {
        if (metadata.name === member.name && after?.spec.replicas === 0 && before?.spec.replicas !== 0)
          this.#emptied(member);
      });
    }
    const poll = () => {
      for (const member of trial.members) if (member.autoscaler === "keda") this.#scale(member);
      for (const member of this.#silenced.keys()) this.#reopen(member);
      trial.clock.after(POLL_MS, poll);
    };
    poll();
  }

  /** To be told of every valid commit that a person pushes. */
  pushed(): void {
    for (const member of this.#trial.members) {
      const held = !member.autoscaler && this.#trial.declared(member.kind, member.name).spec.replicas === 0;
      if (held) this.#zeroed.add(member);
      if (held || this.#live(member)?.spec.replicas === 0) this.#excuse(member);
    }
  }

  wasUntried(member: Member, part: string): boolean {
    return this.#untried.get(member)?.has(part) ?? false;
  }

  #live({ kind, name }: Member) {
    return this.#trial.cluster.store.get({ apiVersion: "apps/v1", kind, name, namespace: "shop" });
  }

  /** Nobody sends requests to what they have switched off. If nobody has, the requests go on, and are seen to fail. */
  #emptied(member: Member): void {
    const trial = this.#trial;
    if (!this.idle.has(member) && !this.#zeroed.has(member)) return;
    trial.note(`${member.name} is at zero`);
    trial.count(`at zero, by ${member.autoscaler ?? "git"}`);
    if (!this.#silenced.has(member)) this.#silenced.set(member, trial.sandbox.traffic.silence(`shop/${member.name}`));
    this.#excuse(member);
  }

  /** What KEDA holds at zero is judged on one canary pod, so only without a canary does it go untried. */
  #excuse(member: Member): void {
    const trial = this.#trial;
    if (member.autoscaler && !member.inPlace) return;
    const versions = trial.validRevisions().map((revision) => trial.versionAt(member, revision));
    this.#untried.set(member, new Set(versions.flatMap(partsOf)));
  }

  /**
   * The clients return when the workload's own pods have been up for a moment. If it woke just as its template changed,
   * Kubernetes replaces those pods, so unless they are graceful the clients wait for that too.
   */
  #reopen(member: Member): void {
    const trial = this.#trial;
    trial.record("no clients");
    const serves = (pod) => isReady(pod) && !isTerminating(pod);
    const up = () => {
      const own = trial.podsOf(member).filter(({ metadata }) => !metadata.labels[TRACK_LABEL]);
      const rolling = new Set(own.map(({ metadata }) => metadata.labels["pod-template-hash"])).size > 1;
      return this.#live(member).spec.replicas > 0 && (member.graceful || !rolling) && own.filter(serves);
    };
    const before = up() || [];
    trial.clock.after(1000, () => {
      if (!(up() || []).some((pod) => before.some(({ metadata }) => metadata.uid === pod.metadata.uid))) return;
      trial.note(`${member.name} has clients again`);
      this.#silenced.get(member)?.();
      this.#silenced.delete(member);
    });
  }

  /** As KEDA does: it moves to and from zero itself, and makes a HorizontalPodAutoscaler for the rest. */
  #scale(member: Member): void {
    const { api, store } = this.#trial.cluster;
    const { name, kind } = member;
    const [scaler, live] = [store.get({ ...SCALED_OBJECT, name, namespace: "shop" }), this.#live(member)];
    if (!scaler || !live) return;
    const fieldManager = "keda";
    // A StatefulSet of one pod has a gap whenever that is replaced, so its owner would ask for two.
    const least = kind === "StatefulSet" ? 2 : 1;
    const made = autoscaler(name, least, 6, kind);
    const ownerReferences = [{ ...SCALED_OBJECT, name, uid: scaler.metadata.uid, controller: true }];
    made.metadata = { name: `keda-hpa-${name}`, namespace: "shop", ownerReferences };
    if (!api.get(refOf(made))) api.create(made, { fieldManager });
    const replicas = this.idle.has(member) ? 0 : live.spec.replicas || least;
    if (replicas !== live.spec.replicas)
      api.patch(refOf(live), { spec: { replicas } }, { fieldManager, subresource: "scale" });
  }
}
