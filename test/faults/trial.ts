import type { ReleaseEntry } from "../../src/release/model/report.ts";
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
  readonly harm: { name: string; atMs: number; pod?: string }[] = [];
  /** What is wrong with the world now, such as `api` or `metrics`. */
  readonly troubles = new Map<string, () => void>();
  readonly hookServers = new HookServers(this);
  readonly zero = new ScaleToZero(this);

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
    if (this.troubles.has(name)) return;
    this.note(`trouble: ${name}, for ${durationMs / 1000}s`);
    const undo = begin();
    const end = () => {
      cancel();
      this.troubles.delete(name);
      this.note(`over: ${name}`);
      undo();
    };
    const cancel = this.clock.after(durationMs, end);
    this.troubles.set(name, end);
  }

  /** Whether no check could have kept this part of a version from the member. */
  escapedChecks(member: Member, part: string): boolean {
    return this.unchecked.has(part) || this.zero.wasUntried(member, part);
  }

  recordsLostSince(atMs: number): boolean {
    return this.recordsLostMs.some((lostMs) => lostMs >= atMs);
  }
}
