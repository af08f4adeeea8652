import { onTestFinished } from "vitest";
import { toMs } from "../../src/base/duration.ts";
import { type KubeObject, ROLE_LABEL } from "../../src/base/object.ts";
import type { ControllerSettings, LeaderApi } from "../../src/controller/port.ts";
import type { Stage } from "../../src/policy/schema/rollout.ts";
import type { ReleaseCommand, WorkloadStatus } from "../../src/release/model/report.ts";
import type { Behaviour } from "../../src/sandbox/behaviour.ts";
import { isReady, isTerminating } from "../../src/sandbox/controllers/pods.ts";
import type { SandboxOptions } from "../../src/sandbox/sandbox.ts";
import { declared, declaredWorkload, fileOf, filesOf, type Logged, logOf, STATUS_BRANCH } from "./branch.ts";
import type { Host } from "./host.ts";
import { belayDocument, SHOP, service, type WorkloadOptions, workload } from "./manifests.ts";
import { pushCommand } from "./verbs.ts";
import { type Running, World } from "./world.ts";

export interface ScenarioOptions {
  /** A number is that weight for 30s. */
  stages?: (number | Stage)[];
  /** Fields of the RolloutPolicy `shop`, which targets the whole namespace. Null leaves the policy out. */
  policy?: object | null;
  /** The workload `web`, which starts as `web:v1` with a Service. */
  web?: WorkloadOptions & { image?: string };
  /** More objects for the first commit. One replaces a default object of the same kind and name. */
  objects?: KubeObject[];
  /** Runs the real hooks, whose Jobs go to the sandbox, in place of `hooks`. */
  realHooks?: boolean;
  sandbox?: SandboxOptions;
  settings?: Partial<ControllerSettings>;
}

export interface Change {
  put?: KubeObject[];
  remove?: KubeObject[];
  files?: Record<string, string | null>;
  message?: string;
}

const ANALYSIS = { interval: "5s", metrics: [{ name: "request-success-rate", min: 99, window: "20s" }] };
const MOVING = ["progressing", "promoting", "rolling-back", "probation"];
/** Longer than a pod takes to start or end. */
const QUIET_MS = 6000;

/** A shop whose first commit is live, under the real controller, in virtual time. It ends with the test. */
export async function scenario(options: ScenarioOptions = {}): Promise<Scenario> {
  const { web = {}, objects = [], policy = {} } = options;
  const stages = options.stages?.map((each) => (typeof each === "number" ? { weight: each, duration: "30s" } : each));
  const spec = { targets: [{ namespace: "shop" }], stages, analysis: ANALYSIS, ...policy };
  const policies = policy ? [belayDocument("RolloutPolicy", "shop", spec)] : [];
  const shop = new Scenario(options);
  onTestFinished(() => shop.close());
  shop.remote.push(filesOf([SHOP, workload(web.image ?? "web:v1", web), service("web"), ...policies, ...objects]));
  shop.startController();
  await shop.settle();
  return shop;
}

export class Scenario extends World {
  readonly cluster = this.sandbox.cluster;
  readonly #settings: Partial<ControllerSettings>;
  readonly #realHooks: boolean;

  constructor({ sandbox, settings, realHooks = false }: ScenarioOptions) {
    super(sandbox);
    this.#settings = { lease: false, ...settings };
    this.#realHooks = realHooks;
  }

  protected override hooksOf(host: Host) {
    return this.#realHooks ? {} : super.hooksOf(host);
  }

  /** The process that was started last. */
  get process(): Running {
    return this.processes.at(-1);
  }

  get leading(): LeaderApi | undefined {
    return this.processes
      .findLast(({ host, controller }) => host.state === "running" && controller.leading())
      ?.controller.leading();
  }

  /** Sets the image of the workload that it is named after. Every pod of that image acts as `behaviour` says. */
  push(image: string, behaviour?: Partial<Behaviour>, message = `Ship ${image}`): Promise<string> {
    if (behaviour) this.overrideBehaviour(image, behaviour);
    const object = declaredWorkload(this.remote, image.split(":")[0]);
    object.spec.template.spec.containers[0].image = image;
    return this.commit({ put: [object], message });
  }

  /** Changes an object on the branch: `change` gets a copy to alter. */
  edit(kind: string, name: string, change: (object) => unknown, message?: string): Promise<string> {
    const object = this.declared(kind, name);
    change(object);
    return this.commit({ put: [object], message });
  }

  /** A person pushes, and the controller polls at once. No time passes. */
  async commit({ put = [], remove = [], files, message }: Change): Promise<string> {
    const removed = Object.fromEntries(remove.map(({ kind, metadata }) => [fileOf(kind, metadata.name), null]));
    const revision = this.remote.push({ ...filesOf(put), ...removed, ...files }, { message });
    this.note(`pushed ${revision.slice(0, 7)} ${message ?? ""}`);
    await this.#poll();
    return revision;
  }

  /** Pushes a command commit, meant for the release and stage that the status shows. */
  async command(verb: ReleaseCommand["verb"], name = "web", more: Partial<ReleaseCommand> = {}): Promise<void> {
    this.note(`belay ${verb} ${name}`);
    pushCommand(this.remote, verb, this.status(name), more, this.#settings.statusBranch);
    await this.#poll();
  }

  /** Until the returned function is called, pods of the image act so, those that already run too. */
  overrideBehaviour(image: string, behaviour: Partial<Behaviour>): () => void {
    return this.sandbox.overrideBehaviour((pod) => pod.spec.containers[0].image === image, behaviour);
  }

  startController(): Running {
    return this.launch(this.#settings);
  }

  killController(): void {
    this.note("killed the controller");
    this.process.host.kill();
  }

  /** SIGKILL, and a new process. */
  async restartController(): Promise<void> {
    this.killController();
    this.startController();
    await this.until(() => this.leading);
  }

  /** Deletes Belay's records while no controller runs, and starts one. */
  async loseRecords(): Promise<void> {
    this.killController();
    const records = this.cluster.store.list({ apiVersion: "v1", kind: "Secret", labels: `${ROLE_LABEL}=record` });
    for (const record of records) this.cluster.api.erase(record);
    await this.restartController();
  }

  async advance(duration: string | number): Promise<void> {
    const endMs = this.clock.now() + (typeof duration === "number" ? duration : toMs(duration));
    this.clock.after(endMs - this.clock.now(), () => {});
    await this.until(() => this.clock.now() >= endMs, endMs - this.clock.now());
  }

  /** Lets time pass until nothing moves without a person, or without git while that is down. */
  async settle(limitMs = 2 * 3_600_000): Promise<void> {
    const gitFails = () => this.remote.down || this.remote.protectedBranches.has(STATUS_BRANCH);
    const rests = () =>
      this.leading?.idle() || (gitFails() && this.leading?.statuses().every(({ phase }) => !MOVING.includes(phase)));
    const podsRest = () => this.sandbox.idle && !this.sandbox.pods().some(isTerminating);
    const endMs = this.clock.now() + limitMs;
    await this.#poll();
    for (let settled = false; !settled; ) {
      await this.until(() => rests() && podsRest(), endMs - this.clock.now());
      const before = this.#activity();
      await this.advance(QUIET_MS);
      settled = rests() && podsRest() && before === this.#activity();
      if (!settled && this.clock.now() >= endMs) await this.until(() => before === this.#activity(), 0);
    }
  }

  /** Until the split of the stage with this index is live, and the proxy knows. */
  async untilStage(index: number, name = "web"): Promise<void> {
    await this.until(() => this.status(name)?.release?.stage === index && this.status(name).release.stageStartedAt);
    await this.advance(500);
  }

  untilPhase(phase: WorkloadStatus["phase"], name = "web"): Promise<void> {
    return this.until(() => this.status(name)?.phase === phase);
  }

  /** The percentage of a Service's requests that each image answers now. */
  traffic(name = "web"): Record<string, number> {
    return this.sandbox.traffic.shares(`shop/${name}`);
  }

  /** How many of a Service's requests each image has answered so far. */
  served(name = "web"): Record<string, number> {
    return this.sandbox.traffic.served(`shop/${name}`);
  }

  /** Requests to any Service that have reached no running pod. */
  dropped(): number {
    return Math.ceil(this.sandbox.traffic.drops().reduce((sum, { requests }) => sum + requests, 0));
  }

  /** How many pods of each image are ready. */
  pods(name = "web"): Record<string, number> {
    const counts: Record<string, number> = {};
    for (const pod of this.sandbox.pods("shop")) {
      const { image } = pod.spec.containers[0];
      if (pod.metadata.labels?.app === name && isReady(pod) && !isTerminating(pod))
        counts[image] = (counts[image] ?? 0) + 1;
    }
    return counts;
  }

  /** The workload's events on the status branch, oldest first. */
  log(name = "web"): string[] {
    return this.entries(name).map(({ event }) => event);
  }

  entries(name = "web"): Logged[] {
    const all = logOf(this.remote, this.#settings.statusBranch ?? STATUS_BRANCH);
    return all.filter(({ event, workload }) => event && workload?.endsWith(`/${name}`));
  }

  /** Belay's reverts on the watched branch. */
  reverts(): Logged[] {
    return logOf(this.remote, "main").filter(({ event }) => event === "revert");
  }

  status(name = "web"): WorkloadStatus | undefined {
    return this.leading?.statuses().find(({ workload }) => workload.endsWith(`/${name}`));
  }

  /** A copy of the object on the watched branch. */
  declared(kind: string, name: string) {
    return declared(this.remote, kind, name);
  }

  /** The image that the watched branch gives the workload. */
  branchImage(name = "web"): string | undefined {
    return declaredWorkload(this.remote, name)?.spec.template.spec.containers[0].image;
  }

  podUids(image: string): (string | undefined)[] {
    const running = this.sandbox.pods("shop").filter((pod) => pod.spec.containers[0].image === image);
    return running.map((pod) => pod.metadata.uid);
  }

  live(kind: string, name: string): KubeObject | undefined {
    return this.cluster.store.all("shop").find((object) => object.kind === kind && object.metadata.name === name);
  }

  /** What Belay made for releases and has not removed, as `Kind/name`. */
  leftovers(): string[] {
    const made = this.cluster.store.all("shop").filter(({ metadata }) => metadata.labels?.[ROLE_LABEL]);
    return made.map(({ kind, metadata }) => `${kind}/${metadata.name}`);
  }

  async #poll(): Promise<void> {
    for (const { host, controller } of this.processes) if (host.state === "running") controller.pollNow();
    await this.clock.advance(0);
  }

  #activity(): string {
    const writes = this.cluster.writes.filter((write) => !write.includes("/Lease/"));
    const pods = this.sandbox.pods().map(({ metadata }) => metadata.uid);
    return `${writes.length} ${this.remote.branches().map((branch) => this.remote.tip(branch))} ${pods}`;
  }
}
