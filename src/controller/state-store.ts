import { randomUUID } from "node:crypto";
import { RecordStore, type StoreConfig } from "../cluster/records.ts";
import type { SyncEntry, SyncStatus } from "../journal/port.ts";

const ID = "state";

interface AcceptedRevision {
  revision: string;
  previous?: string;
  /** Prune confirmations, kept until a sync has seen them. */
  confirmed: string[];
}

export interface ControllerState {
  branch?: string;
  /** The last good commit. */
  admitted?: AcceptedRevision;
  /** A revert that was pushed, and must be admitted before any later commit. */
  revert?: string;
  /** How far the status branch has been read for commands. */
  cursor?: string;
  stream: string;
  sequence: number;
  /** The status in the newest entry. */
  logged?: SyncStatus;
  outbox: SyncEntry[];
}

/** The controller's own record. Memory is ahead of the cluster until `save` resolves. */
export class ControllerStateStore {
  readonly #records: RecordStore<ControllerState>;
  #state: ControllerState = { stream: randomUUID(), sequence: 0, outbox: [] };
  #changes = 0;
  #savedChanges = 0;
  #lastWriteFailed = false;
  #lastSave: Promise<unknown> = Promise.resolve();

  constructor(home: StoreConfig) {
    this.#records = new RecordStore(home, "controller");
  }

  get state(): Readonly<ControllerState> {
    return this.#state;
  }

  get dirty(): boolean {
    return this.#changes !== this.#savedChanges;
  }

  async load(signal: AbortSignal): Promise<void> {
    this.#state = (await this.#records.reload(ID, signal)) ?? this.#state;
  }

  update(fields: Partial<ControllerState>): void {
    this.updateLazily(fields);
    this.#changes += 1;
  }

  /** For what is not worth a write of its own: it goes along with the next. */
  updateLazily(fields: Partial<ControllerState>): void {
    this.#state = { ...this.#state, ...fields };
  }

  /** Resolves once every change made before the call is in the cluster. With none, it writes nothing. */
  save(signal: AbortSignal): Promise<void> {
    const saving = this.#lastSave.then(() => this.#write(signal));
    this.#lastSave = saving.catch(() => undefined);
    return saving;
  }

  async #write(signal: AbortSignal): Promise<void> {
    if (!this.dirty) return;
    // A write that failed may have happened, and then the record has a version that is not known here.
    if (this.#lastWriteFailed) await this.#records.reload(ID, signal);
    const changes = this.#changes;
    this.#lastWriteFailed = true;
    await this.#records.save(ID, this.#state, signal);
    this.#lastWriteFailed = false;
    this.#savedChanges = changes;
  }
}
