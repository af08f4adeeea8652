import { randomUUID } from "node:crypto";
import { z } from "zod";
import { RecordStore, type StoreConfig } from "../cluster/records.ts";
import type { SyncCommand, SyncEntry, SyncStatus } from "../journal/port.ts";
import type { Settings } from "../policy/schema/settings.ts";

const ID = "state";

interface AcceptedRevision {
  revision: string;
  previous?: string;
  /** The deletions that commits have confirmed with a trailer, kept until a sync has seen them. */
  confirmed: string[];
}

/** This is stored, so renaming a field needs a new record format. */
export interface ControllerState {
  branch?: string;
  /** The last commit that was accepted. */
  admitted?: AcceptedRevision;
  /** The Settings that are in effect, unless they are the defaults of a commit that has none. */
  settings?: Settings;
  /** A revert that was pushed, and must be accepted before any later commit. */
  revert?: string;
  /** How far the status branch has been read for commands. */
  cursor?: string;
  /** The `belay sync` commands that have been read and not answered. */
  syncCommands?: SyncCommand[];
  /** Identifies this record's log entries, which `sequence` numbers. */
  stream: string;
  sequence: number;
  /** The status in the newest log entry. */
  logged?: SyncStatus;
  /** The log entries that git does not have yet. */
  outbox: SyncEntry[];
}

const notes = z.array(z.object({ object: z.string(), reason: z.string() }));
const syncStatus = z.object({ revision: z.string(), state: z.string(), failed: notes, unhealthy: notes, held: notes });
const schema = z.object({
  branch: z.string().optional(),
  admitted: z
    .object({ revision: z.string(), previous: z.string().optional(), confirmed: z.array(z.string()) })
    .optional(),
  settings: z.object({ suspend: z.boolean(), prune: z.object({ enabled: z.boolean() }) }).optional(),
  revert: z.string().optional(),
  cursor: z.string().optional(),
  syncCommands: z
    .array(z.object({ id: z.string(), by: z.string(), unit: z.string().optional(), revision: z.string().optional() }))
    .optional(),
  stream: z.string(),
  sequence: z.number(),
  logged: syncStatus.optional(),
  outbox: z.array(z.object({ stream: z.string(), sequence: z.number(), at: z.string(), status: syncStatus })),
});

/** The controller's own record. An update takes effect in memory at once, and in the cluster at the next `save`. */
export class ControllerStateStore {
  readonly #records: RecordStore<ControllerState>;
  #state: ControllerState = { stream: randomUUID(), sequence: 0, outbox: [] };
  #changes = 0;
  #savedChanges = 0;
  #lastWriteFailed = false;
  #lastSave: Promise<unknown> = Promise.resolve();

  constructor(config: StoreConfig) {
    this.#records = new RecordStore(config, "controller", { schema });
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

  /** For a change that is not worth a write of its own. It is saved along with the next `update`. */
  updateLazily(fields: Partial<ControllerState>): void {
    this.#state = { ...this.#state, ...fields };
  }

  /** Resolves once every earlier update is in the cluster. It writes nothing if there was none. */
  save(signal: AbortSignal): Promise<void> {
    const saving = this.#lastSave.then(() => this.#write(signal));
    this.#lastSave = saving.catch(() => undefined);
    return saving;
  }

  async #write(signal: AbortSignal): Promise<void> {
    if (!this.dirty) return;
    // A failed write may still have happened, so the record's resourceVersion must be read again.
    if (this.#lastWriteFailed) await this.#records.reload(ID, signal);
    const changes = this.#changes;
    this.#lastWriteFailed = true;
    await this.#records.save(ID, this.#state, signal);
    this.#lastWriteFailed = false;
    this.#savedChanges = changes;
  }
}
