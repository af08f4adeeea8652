import type { Judge } from "../analysis/port.ts";
import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import type { Cluster } from "../cluster/port.ts";
import type { Records } from "../cluster/records.ts";
import type { Hooks } from "../hooks/port.ts";
import type { WorkloadRecord } from "../release/record.ts";
import type { Holds, Writer } from "../sync/port.ts";
import type { SharedLists } from "./lists.ts";
import type { Memory } from "./port.ts";
import type { Turnstile } from "./turnstile.ts";

/** What every part of the shell works with, from `start` until its signal aborts. */
export interface Context {
  cluster: Cluster;
  lists: SharedLists;
  turnstile: Turnstile;
  records: Records<WorkloadRecord>;
  instance: string;
  key: Buffer;
  clock: Clock;
  log: Log;
  holds: Holds;
  writer: Writer;
  hooks: Hooks;
  memory: Memory;
  judge(): Judge;
  signal: AbortSignal;
}
