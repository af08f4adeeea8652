// What a commit says of each workload that has a policy.
import { same } from "../base/digest.ts";
import { editedKeys } from "../base/edits.ts";
import { type KubeObject, keyOf } from "../base/object.ts";
import { explain, Problem } from "../base/problem.ts";
import { workloadId } from "../base/workload-id.ts";
import { hasRouter } from "../policy/release-plan.ts";
import type { Policy } from "../policy/schema/rollout.ts";
import type { Declaration, WorkloadRecord } from "../release/record.ts";
import { mainService, selects } from "../release/services.ts";
import { asksToSkip } from "../release/start.ts";
import type { PodTemplate } from "../release/template.ts";
import { templateOf } from "../release/template.ts";
import { differs, type Lookup, type Version, versionOf } from "../release/version.ts";
import type { Declared, Source } from "../source/port.ts";
import { isSecret } from "../sync/applied.ts";
import { isDecrypted } from "../sync/refusal.ts";
import { findRoutes } from "../traffic/routing.ts";
import { scales } from "./preflight.ts";
import { Ties, tiesAlike } from "./ties.ts";

/** What `declare` was given and what it read, for a workload whose record it left as it was. */
interface Quiet {
  record: WorkloadRecord;
  policy: Policy;
  read: string[];
}

/** One commit's objects, and what each means for a workload. */
export class Catalogue {
  readonly #source: Source;
  readonly #key: Buffer;
  readonly #ties: Ties;
  /** By the workload's `keyOf`. */
  #quiet = new Map<string, Quiet>();
  /** The keys that were looked up for each declaration. */
  readonly #readFor = new WeakMap<Version, string[]>();
  #reading: Set<string> | undefined;

  /** Where the commit only edits that of `earlier`, it takes over all that the edits leave true. */
  constructor(source: Source, key: Buffer, earlier?: Catalogue) {
    this.#source = source;
    this.#key = key;
    const edited = earlier && editedKeys(earlier.#source.objects, source.objects);
    const isAlike = edited?.every((one) => tiesAlike(earlier?.lookup(one), this.lookup(one)));
    this.#ties = earlier && isAlike ? earlier.#ties : new Ties(source.objects);
    if (!earlier || !isAlike) return;
    const keys = new Set(edited);
    [this.#quiet, earlier.#quiet] = [earlier.#quiet, this.#quiet];
    this.#quiet.forEach(({ read }, workload) => {
      if (read.some((one) => keys.has(one))) this.#quiet.delete(workload);
    });
  }

  readonly lookup: Lookup = (key) => this.#declared(key)?.object;

  /** Whether declaring the workload again is known to leave its record as it is. */
  isQuiet(key: string, record: WorkloadRecord | undefined, policy: Policy | undefined): boolean {
    const quiet = this.#quiet.get(key);
    return quiet !== undefined && quiet.record === record && quiet.policy === policy;
  }

  /** Notes that the declaration changed nothing. Only at rest does it depend on nothing but what was looked up. */
  leftAsItWas(key: string, record: WorkloadRecord, policy: Policy, { version }: Declaration): void {
    const read = this.#readFor.get(version);
    if (read && !record.release && !differs(record.stable, version)) this.#quiet.set(key, { record, policy, read });
  }

  /** The version that the commit holds of a workload, by its `keyOf`. */
  version(key: string, revision?: string): Version | undefined {
    const workload = this.lookup(key);
    return (
      workload && {
        ...versionOf(workload, this.lookup, this.#key, this.#selecting(workload, [templateOf(workload)])),
        revision,
      }
    );
  }

  /** Everything but the version's commit, its peers and what its commits asked, which need more than one source. */
  declare(workload: KubeObject, policy: Policy, nowMs: number, record?: WorkloadRecord): Declaration {
    const read = new Set([keyOf(workload)]);
    this.#reading = read;
    try {
      const declared = this.#declare(workload, policy, nowMs, record);
      this.#readFor.set(declared.version, [...read]);
      return declared;
    } finally {
      this.#reading = undefined;
    }
  }

  #declared(key: string): Declared | undefined {
    this.#reading?.add(key);
    return this.#source.objects.get(key);
  }

  #all(keys: readonly string[]): KubeObject[] {
    return keys.flatMap((key) => this.lookup(key) ?? []);
  }

  #declare(workload: KubeObject, policy: Policy, nowMs: number, record?: WorkloadRecord): Declaration {
    const version = versionOf(workload, this.lookup, this.#key, this.#selecting(workload, [templateOf(workload)]));
    const running = record
      ? [record.stable.template, ...(record.release ? [record.release.version.template] : [])]
      : [];
    const services = this.#selecting(workload, [version.template, ...running]);
    const before = record?.declared.version.id === version.id ? record.declared : undefined;
    const skips = asksToSkip(record?.declared.workload, workload);
    const releasing = !record || record.release !== undefined || differs(record.stable, version);
    // Forgetting the routes of a release that has ended would be a write at rest, so they stay while they are true.
    const unchanged = record?.declared.routes.filter((route) => same(route, this.lookup(keyOf(route)))) ?? [];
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
      shared: Object.fromEntries(services.flatMap((service) => this.#sharing(service, workload))),
      autoscaled: this.#all(this.#ties.autoscalersOf(workload)).some((autoscaler) => scales(autoscaler, workload)),
      requested: before ? before.requested : skips ? "rollout" : undefined,
      peers: record?.declared.peers ?? [],
    };
  }

  /** The cluster port keeps a Secret's values out of its errors, but knows of no other object that needs it. */
  #mayBeQuoted(object: KubeObject): boolean {
    return !isSecret(object) && isDecrypted(this.#declared(keyOf(object)));
  }

  #selecting(workload: KubeObject, templates: PodTemplate[]): KubeObject[] {
    const found = templates.flatMap((template) =>
      this.#all(this.#ties.servicesOf(workload, template)).filter((service) => selects(service, template)),
    );
    return [...new Set(found)].sort((a, b) => a.metadata.name.localeCompare(b.metadata.name));
  }

  #sharing(service: KubeObject, workload: KubeObject): [string, string][] {
    const own = keyOf(workload);
    const selected = (key: string): boolean =>
      key !== own && selects(service, templateOf(this.lookup(key) as KubeObject));
    const found = this.#ties.workloadsOf(service).find(selected);
    const other = found && this.lookup(found);
    return other ? [[service.metadata.name, workloadId(other)]] : [];
  }

  #routes(workload: KubeObject, policy: Policy, services: KubeObject[]): Pick<Declaration, "routes" | "unroutable"> {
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
      if (error instanceof Problem) return { routes: [], unroutable: explain(error) };
      throw error;
    }
  }
}
