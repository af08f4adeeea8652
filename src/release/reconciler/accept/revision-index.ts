// What a commit says of each workload that has a policy.
import { deepEqual } from "../../../base/digest.ts";
import { type KubeObject, keyOf } from "../../../base/object.ts";
import { changedKeys } from "../../../base/overlay-map.ts";
import type { PodTemplate } from "../../../base/pod-template.ts";
import { templateOf } from "../../../base/pod-template.ts";
import { describeError, Problem } from "../../../base/problem.ts";
import { workloadId } from "../../../base/workload-id.ts";
import { hasRouter } from "../../../policy/release-plan.ts";
import type { Policy } from "../../../policy/schema/rollout.ts";
import type { DeclaredObject, Source } from "../../../source/port.ts";
import { isDecrypted } from "../../../sync/apply/errors.ts";
import { isSecret } from "../../../sync/request-body.ts";
import { findRoutes } from "../../../traffic/routing.ts";
import { asksToSkip } from "../../machine/start.ts";
import type { WorkloadRecord, WorkloadSpec } from "../../model/record.ts";
import { mainService, selects } from "../../model/services.ts";
import { type ObjectLookup, type Version, versionOf, versionsDiffer } from "../../model/version.ts";
import { scalesWorkload } from "../calls/preflight.ts";
import { SelectorIndex, sameIndexedFields } from "./selector-index.ts";

/** What `declare` was given and what it read, for a workload whose record it left as it was. */
interface UnchangedWorkload {
  record: WorkloadRecord;
  policy: Policy;
  read: string[];
}

/** One commit's objects, and what each means for a workload. */
export class RevisionIndex {
  readonly #source: Source;
  readonly #key: Buffer;
  readonly #selectors: SelectorIndex;
  /** By the workload's `keyOf`. */
  #unchanged = new Map<string, UnchangedWorkload>();
  /** The keys that were looked up for each declaration. */
  readonly #keysReadFor = new WeakMap<Version, string[]>();
  #keysBeingRead: Set<string> | undefined;

  /** Where the commit only edits that of `earlier`, it takes over all that the edits leave true. */
  constructor(source: Source, key: Buffer, earlier?: RevisionIndex) {
    this.#source = source;
    this.#key = key;
    const edited = earlier && changedKeys(earlier.#source.objects, source.objects);
    const isAlike = edited?.every((one) => sameIndexedFields(earlier?.lookup(one), this.lookup(one)));
    this.#selectors = earlier && isAlike ? earlier.#selectors : new SelectorIndex(source.objects);
    if (!earlier || !isAlike) return;
    const keys = new Set(edited);
    [this.#unchanged, earlier.#unchanged] = [earlier.#unchanged, this.#unchanged];
    this.#unchanged.forEach(({ read }, workload) => {
      if (read.some((one) => keys.has(one))) this.#unchanged.delete(workload);
    });
  }

  readonly lookup: ObjectLookup = (key) => this.#declared(key)?.object;

  /** Whether declaring the workload again is known to leave its record as it is. */
  isUnchanged(key: string, record: WorkloadRecord | undefined, policy: Policy | undefined): boolean {
    const quiet = this.#unchanged.get(key);
    return quiet !== undefined && quiet.record === record && quiet.policy === policy;
  }

  /** Notes that the declaration changed nothing. Only at rest does it depend on nothing but what was looked up. */
  markUnchanged(key: string, record: WorkloadRecord, policy: Policy, { version }: WorkloadSpec): void {
    const read = this.#keysReadFor.get(version);
    if (read && !record.release && !versionsDiffer(record.stable, version))
      this.#unchanged.set(key, { record, policy, read });
  }

  /** The version that the commit holds of a workload, by its `keyOf`. */
  version(key: string, revision?: string): Version | undefined {
    const workload = this.lookup(key);
    return (
      workload && {
        ...versionOf(workload, this.lookup, this.#key, this.#servicesSelecting(workload, [templateOf(workload)])),
        revision,
      }
    );
  }

  /** Everything but the version's commit, its peers and what its commits asked, which need more than one source. */
  specFor(workload: KubeObject, policy: Policy, nowMs: number, record?: WorkloadRecord): WorkloadSpec {
    const read = new Set([keyOf(workload)]);
    this.#keysBeingRead = read;
    try {
      const declared = this.#buildSpec(workload, policy, nowMs, record);
      this.#keysReadFor.set(declared.version, [...read]);
      return declared;
    } finally {
      this.#keysBeingRead = undefined;
    }
  }

  #declared(key: string): DeclaredObject | undefined {
    this.#keysBeingRead?.add(key);
    return this.#source.objects.get(key);
  }

  #all(keys: readonly string[]): KubeObject[] {
    return keys.flatMap((key) => this.lookup(key) ?? []);
  }

  #buildSpec(workload: KubeObject, policy: Policy, nowMs: number, record?: WorkloadRecord): WorkloadSpec {
    const version = versionOf(
      workload,
      this.lookup,
      this.#key,
      this.#servicesSelecting(workload, [templateOf(workload)]),
    );
    const running = record
      ? [record.stable.template, ...(record.release ? [record.release.version.template] : [])]
      : [];
    const services = this.#servicesSelecting(workload, [version.template, ...running]);
    const before = record?.declared.version.id === version.id ? record.declared : undefined;
    const skips = asksToSkip(record?.declared.workload, workload);
    const releasing = !record || record.release !== undefined || versionsDiffer(record.stable, version);
    // Forgetting the routes of a release that has ended would be a write at rest, so they stay while they are true.
    const unchanged = record?.declared.routes.filter((route) => deepEqual(route, this.lookup(keyOf(route)))) ?? [];
    const routing = releasing ? this.#routes(workload, policy, services) : { routes: unchanged };
    const written = [workload, ...services, ...routing.routes, ...version.config, ...version.companions];
    return {
      workload,
      services,
      ...routing,
      decrypted: record?.declared.decrypted || written.some((object) => this.#mayBeQuoted(object)) || undefined,
      version: { ...version, revision: before?.version.revision },
      sinceMs: before?.sinceMs ?? nowMs,
      policy,
      shared: Object.fromEntries(services.flatMap((service) => this.#otherWorkloadBehind(service, workload))),
      autoscaled: this.#all(this.#selectors.autoscalersOf(workload)).some((autoscaler) =>
        scalesWorkload(autoscaler, workload),
      ),
      requested: before ? before.requested : skips ? "rollout" : undefined,
      peers: record?.declared.peers ?? [],
    };
  }

  /** The cluster port keeps a Secret's values out of its errors, but knows of no other object that needs it. */
  #mayBeQuoted(object: KubeObject): boolean {
    return !isSecret(object) && isDecrypted(this.#declared(keyOf(object)));
  }

  #servicesSelecting(workload: KubeObject, templates: PodTemplate[]): KubeObject[] {
    const found = templates.flatMap((template) =>
      this.#all(this.#selectors.servicesOf(workload, template)).filter((service) => selects(service, template)),
    );
    return [...new Set(found)].sort((a, b) => a.metadata.name.localeCompare(b.metadata.name));
  }

  #otherWorkloadBehind(service: KubeObject, workload: KubeObject): [string, string][] {
    const own = keyOf(workload);
    const selected = (key: string): boolean =>
      key !== own && selects(service, templateOf(this.lookup(key) as KubeObject));
    const found = this.#selectors.workloadsOf(service).find(selected);
    const other = found && this.lookup(found);
    return other ? [[service.metadata.name, workloadId(other)]] : [];
  }

  #routes(workload: KubeObject, policy: Policy, services: KubeObject[]): Pick<WorkloadSpec, "routes" | "unroutable"> {
    if (!hasRouter(policy)) return { routes: [] };
    const { traffic } = policy;
    const service = mainService(services, workload, traffic.service);
    if (!service) {
      const which = traffic.service
        ? `Service ${traffic.service} does not select`
        : "no Service in the repository selects";
      return { routes: [], unroutable: `Router ${traffic.router} splits a Service, but ${which} the workload's pods.` };
    }
    try {
      return {
        routes: findRoutes(
          traffic,
          workload,
          service,
          [...this.#source.objects.values()].map(({ object }) => object),
        ),
      };
    } catch (error) {
      if (error instanceof Problem) return { routes: [], unroutable: describeError(error) };
      throw error;
    }
  }
}
