import type { WorkloadRecord } from "../model/record.ts";
import { changedConfig } from "../model/version.ts";
import { StateApplier } from "./apply/state-applier.ts";
import type { ReconcilerContext } from "./context.ts";
import { WorkloadInformer } from "./observe/workload-informer.ts";

export interface OpenWatch {
  /** The release and its version. The watch covers that version's config. */
  subject: string;
  informer: WorkloadInformer;
  /** It compares with what the informer has seen, so it lasts only as long as the informer. */
  applier: StateApplier;
  /** Resolves after the initial lists. */
  listed: Promise<void>;
}

const subjectOf = ({ release }: WorkloadRecord): string => `${release?.id}/${release?.version.id}`;

/** Opens the watches on one workload's objects when its release first needs them, and closes them when it is over. */
export class ReleaseWatch {
  readonly #context: ReconcilerContext;
  readonly #onChange: () => void;
  #current: OpenWatch | undefined;
  #isStopped = false;

  constructor(context: ReconcilerContext, onChange: () => void) {
    this.#context = context;
    this.#onChange = onChange;
  }

  get current(): OpenWatch | undefined {
    return this.#current;
  }

  /** If the initial lists fail, the next call tries again. */
  async open(record: WorkloadRecord): Promise<OpenWatch> {
    this.#current ??= this.#start(record);
    const watch = this.#current;
    try {
      await watch.listed;
    } catch (error) {
      if (this.#current === watch) this.#close();
      throw error;
    }
    return watch;
  }

  /** Closes a watch that was opened for another release or version. */
  closeIfOutdated(record: WorkloadRecord): void {
    if (this.#current?.subject !== subjectOf(record)) this.#close();
  }

  /** Closes the watch, and any that is opened later. */
  stop(): void {
    this.#isStopped = true;
    this.#close();
  }

  #start(record: WorkloadRecord): OpenWatch {
    const { release, stable, spec } = record;
    const selector = stable.selector ?? release?.version.selector;
    const informer = new WorkloadInformer(this.#context.cluster, spec.workload, selector, this.#onChange);
    const applier = new StateApplier(this.#context, informer);
    const listed = informer.start(release && !release.shortcut ? changedConfig(stable, release.version) : []);
    if (this.#isStopped) informer.stop();
    return { subject: subjectOf(record), informer, applier, listed };
  }

  #close(): void {
    this.#current?.informer.stop();
    this.#current = undefined;
  }
}
