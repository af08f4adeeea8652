import type { Analyzer } from "../../analysis/port.ts";
import type { Clock } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import type { Cluster } from "../../cluster/port.ts";
import type { RecordStore } from "../../cluster/records.ts";
import type { Hooks } from "../../hooks/port.ts";
import type { DesiredStateOverlay, ObjectWriter } from "../../sync/port.ts";
import type { WorkloadRecord } from "../model/record.ts";
import type { ConcurrencyLimiter } from "./concurrency-limiter.ts";
import type { SharedLists } from "./observe/shared-lists.ts";
import type { GitHistory } from "./port.ts";

/** What every part of the shell works with, from `start` until its signal aborts. */
export interface ReconcilerContext {
  cluster: Cluster;
  lists: SharedLists;
  limiter: ConcurrencyLimiter;
  records: RecordStore<WorkloadRecord>;
  instance: string;
  key: Buffer;
  clock: Clock;
  log: Log;
  overlay: DesiredStateOverlay;
  writer: ObjectWriter;
  hooks: Hooks;
  history: GitHistory;
  analyzer(): Analyzer;
  signal: AbortSignal;
}
