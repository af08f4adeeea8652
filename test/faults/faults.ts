// What goes wrong around Belay and to it.

import { sleep } from "../../src/base/clock.ts";
import { ROLE_LABEL, refOf } from "../../src/base/object.ts";
import { ClusterError } from "../../src/cluster/port.ts";
import { STATUS_BRANCH } from "../support/branch.ts";
import type { Host, OutsideCall } from "../support/host.ts";
import { Random } from "./random.ts";
import { restartAtZeroOf } from "./scale-to-zero.ts";
import type { Trial } from "./trial.ts";
import type { Move } from "./user-actions.ts";
import { partsOf } from "./version.ts";

/** Something that happens to whichever process makes the effect after this many more. */
interface PendingFault {
  effects: number;
  when: "before" | "after";
  trigger(host: Host): void;
}

const WRITES = ["apply", "create", "update", "patch", "delete", "push"];

function isEffect({ port, method, args }: OutsideCall): boolean {
  if (port === "hooks") return true;
  return WRITES.includes(method) && args[0]?.kind !== "Lease" && !args.at(-1)?.dryRun;
}

export class Faults {
  readonly #trial: Trial;
  /** For the fate of single calls, so that a Belay that makes one call more still meets the same moves. */
  readonly #chance: Random;
  readonly #slow: boolean;
  #pendingFault: PendingFault | undefined;
  /** The share of API calls that fail. */
  #apiFailures = 0;
  #stopped = false;

  constructor(trial: Trial) {
    this.#trial = trial;
    this.#chance = new Random(trial.random.between(0, 2 ** 30));
    this.#slow = trial.random.chance(0.5);
    trial.hookServers.callsBack = trial.random.chance(0.5);
    trial.onEntry.push(({ event, status }) => {
      if (event === "promoted" && trial.memberOf(status.workload).policy.probation) this.#maybeSilenceProbation();
    });
    trial.wire = (call, perform, host) => this.#interceptCall(call, perform, host);
  }

  moves(): Move[] {
    const trial = this.#trial;
    const { random, remote } = trial;
    const move = (name: string, weight: number, make: () => void): Move => ({ name, weight, make });
    const lasting = (name: string, weight: number, mostSeconds: number, begin: () => () => void): Move =>
      move(name, weight, () => trial.trouble(name, random.between(2, mostSeconds) * 1000, begin));
    const set = (target: object, field: string) => () => {
      target[field] = true;
      return () => {
        target[field] = false;
      };
    };
    const keda = trial.members.some(({ autoscaler }) => autoscaler === "keda");
    const refuse = (branch: string) => () => {
      remote.protectedBranches.add(branch);
      return () => remote.protectedBranches.delete(branch);
    };
    return [
      move("kill", 12, () => this.#injectAtLaterEffect((host) => this.#replace(host, () => host.kill()))),
      move("freeze", 4, () => this.#injectAtLaterEffect((host) => this.#freeze(host))),
      move("SIGTERM", 2, () => this.#terminate()),
      move("lose the records", 2, () => this.#loseRecords()),
      lasting("API errors", 5, 30, () => this.#failApi(0.3)),
      lasting("API outage", 2, 50, () => this.#failApi(1)),
      lasting("dropped watches", 4, 40, () => this.#dropWatches()),
      lasting("git outage", 5, 240, set(remote, "down")),
      lasting("protected branch", 2, 90, refuse("main")),
      lasting("protected status branch", 1, 60, refuse(STATUS_BRANCH)),
      move("lost push replies", 3, () => Object.assign(remote, { loseReplies: random.between(1, 3) })),
      lasting("metrics outage", 3, 70, () => this.#stopMetrics()),
      lasting("no requests", 1, 70, () => this.#silence()),
      lasting("a hook refuses or hangs", 3, 40, () => this.#breakHook()),
      lasting("sick pods", 1, 40, () => this.#injectErrors()),
      move("pod crashes", 2, () => this.#harm("pod crashes", (pod) => trial.sandbox.crash(pod))),
      move("pod is evicted", 2, () => this.#harm("pod is evicted", (pod) => trial.cluster.api.delete(refOf(pod)))),
      move("a KEDA trigger flips", keda ? 15 : 0, () => this.#toggleTrigger()),
      move("kubectl rollout restart", 2, () => this.#restart()),
      move("load changes", 2, () =>
        trial.sandbox.demand.set(`shop/${random.pick(trial.members).name}`, random.between(2, 6)),
      ),
    ];
  }

  stop(): void {
    this.#stopped = true;
    this.#pendingFault = undefined;
    this.#trial.remote.loseReplies = 0;
    this.#trial.hookServers.callsBack = false;
    for (const end of this.#trial.troubles.values()) end();
  }

  async #interceptCall(call: OutsideCall, perform: () => Promise<unknown>, host: Host): Promise<unknown> {
    const random = this.#chance;
    const pendingFault =
      isEffect(call) && this.#pendingFault && this.#pendingFault.effects-- === 0 ? this.#pendingFault : undefined;
    if (pendingFault)
      this.#trial.note(
        `fault injected ${pendingFault.when} ${call.port}.${call.method} ${call.args[0]?.kind ?? ""} ${call.args[0]?.metadata?.name ?? call.args[0]?.name ?? ""}`,
      );
    if (pendingFault?.when === "before") pendingFault.trigger(host);
    if (host.state !== "running") await host.running();
    if (this.#slow && random.chance(0.3)) await sleep(host.clock, random.between(1, call.port === "git" ? 400 : 40));
    const fails = call.port === "cluster" && random.chance(this.#apiFailures);
    if (fails && !(isEffect(call) && this.#apiFailures < 1 && random.chance(0.5))) throw this.#apiError();
    try {
      const result = await perform();
      if (fails) throw this.#apiError();
      return result;
    } finally {
      if (pendingFault?.when === "after") pendingFault.trigger(host);
    }
  }

  #apiError(): ClusterError {
    const [status, reason] = this.#chance.pick([
      [0, "Unreachable"],
      [500, "InternalError"],
      [429, "TooManyRequests"],
    ] as const);
    return new ClusterError(status, reason, "the API server did not answer");
  }

  #injectAtLaterEffect(trigger: PendingFault["trigger"]): void {
    const { random } = this.#trial;
    this.#pendingFault = { effects: random.between(0, 12), when: random.pick(["before", "after"]), trigger };
  }

  /** Another process starts after a while, as a new pod would. */
  #replace(host: Host, end: () => void): void {
    const trial = this.#trial;
    const name = `belay-${trial.processes.findIndex((each) => each.host === host) + 1} is gone`;
    trial.trouble(name, trial.random.between(0, 10) * 1000, () => {
      end();
      return () => trial.startController();
    });
  }

  #terminate(): void {
    const running = this.#trial.processes.find(
      ({ host, controller }) => host.state === "running" && controller.leading(),
    );
    if (running) this.#replace(running.host, () => running.stop().then(() => running.host.kill()));
  }

  /** A write that was about to be sent is sent on waking, whoever leads by then. */
  #freeze(host: Host): void {
    const trial = this.#trial;
    trial.trouble("frozen leader", trial.random.between(5, 90) * 1000, () => {
      host.freeze();
      if (!trial.processes.some((each) => each.host.state === "running")) trial.startController();
      return () => host.thaw();
    });
  }

  #loseRecords(): void {
    const trial = this.#trial;
    const { store, api } = trial.cluster;
    trial.note("the records are lost");
    for (const { host } of trial.processes) host.kill();
    for (const record of store.list({ apiVersion: "v1", kind: "Secret", labels: `${ROLE_LABEL}=record` }))
      api.erase(record);
    trial.recordsLostMs.push(trial.clock.now());
    for (const member of trial.members)
      for (const part of partsOf(trial.liveVersion(member))) trial.unchecked.add(part);
    trial.startController();
  }

  #failApi(share: number): () => void {
    this.#apiFailures = share;
    return () => {
      this.#apiFailures = 0;
    };
  }

  #dropWatches(): () => void {
    const hosts = this.#trial.processes.map(({ host }) => host);
    for (const host of hosts) host.heldEvents = [];
    return () => {
      for (const host of hosts) host.releaseEvents();
    };
  }

  /** Random outages seldom hit a probation, since it is short and comes last. */
  #maybeSilenceProbation(): void {
    const trial = this.#trial;
    if (this.#stopped || !this.#chance.chance(0.5)) return;
    trial.count("silent probation");
    const durationMs = this.#chance.between(18, 70) * 1000;
    if (this.#chance.chance(0.3)) trial.trouble("no requests", durationMs, () => this.#silence());
    else trial.trouble("metrics outage", durationMs, () => this.#stopMetrics());
  }

  #stopMetrics(): () => void {
    this.#trial.metricsDown = true;
    return () => {
      this.#trial.metricsDown = false;
    };
  }

  #silence(): () => void {
    this.#trial.sandbox.traffic.setRate(0);
    return () => this.#trial.sandbox.traffic.setRate(200);
  }

  #breakHook(): () => void {
    const { random, members, hookServers } = this.#trial;
    const hook = random.pick(random.pick(members).policy.hooks.filter(({ load }) => !load));
    return hook ? hookServers.breakHook(hook, random.pick(["contrary", "contrary", "silent"])) : () => {};
  }

  /** Kubernetes replaces pods that serve, so only a workload with graceful pods is chosen. */
  #restart(): void {
    const trial = this.#trial;
    const member = trial.random.pick(trial.members.filter(({ graceful }) => graceful));
    if (!member) return;
    trial.note(`kubectl rollout restart ${member.name}`);
    const { paused, replicas } = trial.live(member.kind, member.name).spec;
    if (paused && replicas === 0) trial.record(restartAtZeroOf(member));
    const annotations = { "kubectl.kubernetes.io/restartedAt": new Date(trial.clock.now()).toISOString() };
    const patch = { spec: { template: { metadata: { annotations } } } };
    trial.cluster.api.patch(refOf(trial.live(member.kind, member.name)), patch, { fieldManager: "kubectl-rollout" });
  }

  #toggleTrigger(): void {
    const { random, members, zero } = this.#trial;
    const member = random.pick(members.filter(({ autoscaler }) => autoscaler === "keda"));
    if (!zero.idle.delete(member)) zero.idle.add(member);
  }

  /** Every pod of one image begins to serve errors. */
  #injectErrors(): () => void {
    const trial = this.#trial;
    const pod = trial.random.pick(trial.sandbox.pods("shop"));
    return trial.overrideBehaviour(pod?.spec.containers[0].image, { errorRate: 0.5 });
  }

  #harm(event: string, hurt: (pod) => void): void {
    const trial = this.#trial;
    const pod = trial.random.pick(trial.sandbox.pods("shop"));
    if (!pod) return;
    trial.note(`harmed ${pod.metadata.name}`);
    trial.record(event);
    trial.recordHarm([pod]);
    hurt(pod);
  }
}
