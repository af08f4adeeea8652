import type { Clock } from "../base/clock.ts";
import { digest } from "../base/digest.ts";
import type { Log } from "../base/log.ts";
import { type KubeObject, refOf } from "../base/object.ts";
import { describeError } from "../base/problem.ts";
import { pascalCase } from "../base/text.ts";
import type { StoreConfig } from "../cluster/records.ts";
import type { ReleaseEntry, ReleaseEvent } from "../release/model/report.ts";
import { apiVersionOf } from "../release/workloads/registry.ts";
import { ControllerTask } from "./task.ts";

const MAX_QUEUED_EVENTS = 1000;
const MAX_MESSAGE_CHARACTERS = 1000;
const WARNINGS: ReadonlySet<ReleaseEvent> = new Set([
  "rolled-back",
  "failed",
  "suspended",
  "revert-blocked",
  "policy-lost",
]);

export const isWarning = ({ event }: ReleaseEntry): boolean => WARNINGS.has(event);

function eventFor(entry: ReleaseEntry, workload: KubeObject, instance: string): KubeObject {
  const { name, namespace, uid } = workload.metadata;
  const at = entry.at.replace(/\.\d+Z$/, "Z");
  const message = [entry.subject, entry.body.replace(/\s+/g, " ").trim()].filter(Boolean).join(". ");
  return {
    apiVersion: "v1",
    kind: "Event",
    metadata: {
      namespace,
      name: `${name.slice(0, 230).replace(/[.-]+$/, "")}.${digest([entry.stream, entry.sequence])}`,
    },
    involvedObject: { ...refOf(workload), uid },
    type: isWarning(entry) ? "Warning" : "Normal",
    reason: pascalCase(entry.event),
    message: message.slice(0, MAX_MESSAGE_CHARACTERS),
    source: { component: "belay" },
    reportingComponent: "belay",
    reportingInstance: instance,
    firstTimestamp: at,
    lastTimestamp: at,
    count: 1,
  };
}

/** Records release log entries as Kubernetes Events. Each is tried only once, because the log in git is what counts. */
export class EventRecorder {
  readonly #waiting: ReleaseEntry[] = [];
  readonly task: ControllerTask;

  constructor(store: StoreConfig, context: { clock: Clock; log: Log; signal: AbortSignal }) {
    const { log, signal } = context;
    let warned = false;
    const run = async (): Promise<void> => {
      for (let entry = this.#waiting.shift(); entry && !signal.aborted; entry = this.#waiting.shift()) {
        await createEvent(store, entry, signal).catch((error) => {
          log[warned || signal.aborted ? "debug" : "warn"](`cannot record an Event: ${describeError(error)}`);
          warned = true;
        });
      }
    };
    this.task = new ControllerTask({ ...context, description: "record Events", run });
  }

  record(entry: ReleaseEntry): void {
    if (this.#waiting.length < MAX_QUEUED_EVENTS) this.#waiting.push(entry);
    this.task.enqueue();
  }
}

async function createEvent(
  { cluster, instance }: StoreConfig,
  entry: ReleaseEntry,
  signal: AbortSignal,
): Promise<void> {
  const [namespace, kind = "", name = ""] = entry.status.workload.split("/");
  const workload = await cluster.get({ apiVersion: apiVersionOf(kind), kind, namespace, name }, { signal });
  if (workload) await cluster.create(eventFor(entry, workload, instance), { signal });
}
