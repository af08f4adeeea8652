import type { ReleaseEntry } from "../../src/release/model/report.ts";
import { isReady, isTerminating, type Pod } from "../../src/sandbox/controllers/pods.ts";
import type { Host } from "../support/host.ts";
import type { Running } from "../support/world.ts";
import { HookServers } from "./hook-servers.ts";
import { ScaleToZero } from "./scale-to-zero.ts";
import type { Member } from "./shop.ts";
import { SimulatedShop } from "./simulated-shop.ts";

export interface Violation {
  /** The number of the design's promise, or 0 for a failure to settle. */
  promise: number;
  message: string;
}

export interface Harm {
  /** The workload's name, and the pod's UID. */
  name: string;
  pod: string;
  atMs: number;
  /** Whether no other pod of the same version and side was ready. */
  wasLast: boolean;
}

const BLOCKS_PUBLISHING = [
  "API errors",
  "API outage",
  "dropped watches",
  "frozen leader",
  "git outage",
  "protected status branch",
  "settings",
];

/** One schedule's world, and the facts about it that the promises are judged by. None comes from Belay's records. */
export class Trial extends SimulatedShop {
  readonly violations: Violation[] = [];
  /** Every entry that a controller said it had saved. */
  readonly savedEntries: ReleaseEntry[] = [];
  readonly onEntry: ((entry: ReleaseEntry) => void)[] = [];
  /** Parts of versions that a person promoted unchecked, or that ran when the records were lost. */
  readonly unchecked = new Set<string>();
  /** The releases that a person promoted. */
  readonly forced = new Set<string>();
  /** The commits that asked to skip the stages. */
  readonly skippedStages: string[] = [];
  /** The images that the instance `staging` has promoted. */
  readonly staged = new Set<string>();
  /** The workloads that were without their policy for a while. */
  readonly hadNoPolicy = new Set<Member>();
  readonly recordsLostMs: number[] = [];
  /** Times at which something other than Belay took a workload's pods. */
  readonly harm: Harm[] = [];
  /** Times at which a Deployment was scaled down, which an autoscaler may do while Belay is still being installed. */
  readonly shrinks: { name: string; atMs: number }[] = [];
  /** What is wrong with the world now, such as `api` or `metrics`. */
  readonly troubles = new Map<string, () => void>();
  /** What is wrong in the repository now, such as a malformed object. These outlast the faults. */
  readonly mistakes = new Map<string, () => void>();
  readonly hookServers = new HookServers(this);
  readonly zero = new ScaleToZero(this);

  constructor(seed: number) {
    super(seed);
    this.cluster.store.listen({ apiVersion: "apps/v1", kind: "Deployment" }, ({ metadata }, { before, after }) => {
      if (after?.spec.replicas < before?.spec.replicas)
        this.shrinks.push({ name: metadata.name, atMs: this.clock.now() });
    });
  }

  override launch(settings): Running {
    const running = super.launch(settings);
    const entry = (saved: ReleaseEntry) => {
      if (running.host.state === "dead") return;
      this.savedEntries.push(saved);
      for (const listener of this.onEntry) listener(saved);
    };
    running.controller.subscribe({ entry });
    return running;
  }

  protected override hooksOf(host: Host) {
    return { exchange: this.hookServers.exchangeOf(host) };
  }

  /** With neither records nor git, Belay cannot tell an outage from a wrong URL. It exits, and its pod restarts. */
  protected override exited(identity: string, error): void {
    if (this.recordsLostMs.length > 0 && /git server/.test(error.message)) {
      this.trouble(`${identity} exited`, 10_000, () => () => this.startController());
    } else super.exited(identity, error);
  }

  reportViolation(promise: number, message: string): void {
    this.note(`BROKEN promise ${promise}: ${message}`);
    this.violations.push({ promise, message });
  }

  /** Begins a trouble that ends by itself, or when the faults stop. `begin` returns what ends it. */
  trouble(name: string, durationMs: number, begin: () => () => void): void {
    this.#begin(this.troubles, name, durationMs, begin);
  }

  /** Begins a mistake, which people correct after a while. `begin` returns the correction. */
  mistake(name: string, begin: () => () => void): void {
    this.#begin(this.mistakes, name, this.random.pick([5, 20, 60, 600]) * 1000, begin);
  }

  #begin(ongoing: Map<string, () => void>, name: string, durationMs: number, begin: () => () => void): void {
    if (ongoing.has(name)) return;
    this.note(`trouble: ${name}, for ${durationMs / 1000}s`);
    const undo = begin();
    const end = () => {
      cancel();
      ongoing.delete(name);
      this.record(name);
      this.note(`over: ${name}`);
      undo();
    };
    const cancel = this.clock.after(durationMs, end);
    ongoing.set(name, end);
  }

  /** Call this just before something other than Belay stops these pods. */
  recordHarm(pods: Pod[]): void {
    const ownerOf = ({ metadata }: Pod): string => metadata.ownerReferences[0].uid;
    const spared = this.sandbox
      .pods("shop")
      .filter((pod) => !pods.includes(pod) && isReady(pod) && !isTerminating(pod));
    for (const pod of pods) {
      const wasLast = !spared.some((other) => ownerOf(other) === ownerOf(pod));
      this.harm.push({ name: pod.metadata.labels?.app, pod: pod.metadata.uid, atMs: this.clock.now(), wasLast });
    }
  }

  happenedSince(events: string[], atMs: number): boolean {
    return events.some(
      (event) => this.troubles.has(event) || this.mistakes.has(event) || this.lastMs.get(event) >= atMs,
    );
  }

  /** Whether Belay can see the cluster, act on the branch's tip, and write to the status branch. */
  canPublish(): boolean {
    return !BLOCKS_PUBLISHING.some((name) => this.troubles.has(name)) && !this.invalidCommits.has(this.remote.tip());
  }

  /** Whether no check could have kept this part of a version from the member. */
  escapedChecks(member: Member, part: string): boolean {
    return this.unchecked.has(part) || this.zero.wasUntried(member, part);
  }

  recordsLostSince(atMs: number): boolean {
    return this.recordsLostMs.some((lostMs) => lostMs >= atMs);
  }
}
