import type { Clock } from "../base/clock.ts";
import { digest } from "../base/digest.ts";
import { isSuccess, retryAfterMs } from "../base/http.ts";
import type { Log } from "../base/log.ts";
import { describeRef, refOf } from "../base/object.ts";
import { shortRevision } from "../base/text.ts";
import { withTimeout } from "../base/timeout.ts";
import { shortName } from "../base/workload-id.ts";
import type { ReadSecret } from "../cluster/secrets.ts";
import type { SyncEntry } from "../journal/port.ts";
import { type Alert, type AlertChannelSpec, SEVERITIES, type Severity } from "../policy/schema/alerts.ts";
import type { ReleaseEntry, WorkloadStatus } from "../release/model/report.ts";
import type { NamedSpec, Source } from "../source/port.ts";
import { type AlertContext, releaseAlert, revertLink, syncAlert } from "./alert-messages.ts";
import type { AlertMessage } from "./channels/adapter.ts";
import { CHANNELS } from "./channels/registry.ts";
import { parseHttpUrl } from "./channels/validation.ts";
import { DeliveryError } from "./delivery-error.ts";
import { DeliveryQueue, type QueueLimits } from "./delivery-queue.ts";
import type { Transport } from "./http.ts";

export interface AlerterOptions extends AlertContext {
  /** The commit in force. */
  source(): Source | undefined;
  readSecret: ReadSecret;
  transport: Transport;
  clock: Clock;
  log: Log;
  signal: AbortSignal;
}

/** Chat services take about one message a second in a room. */
const QUEUE_LIMITS: QueueLimits = { gapMs: 1000, retryForMs: 3_600_000, maxQueued: 1000, ordered: true };
/** How long a rollback's alert waits for the revert, so as to link to it. */
const REVERT_WAIT_MS = 10_000;
/** Notices kept while no commit is in force to name the channels. */
const MAX_BUFFERED = 200;
const SOURCE_POLL_MS = 5000;

/** A rollback whose revert has not been pushed. */
interface PendingRollback {
  notice: AlertMessage;
  /** Unset once the notice has gone out without the link. */
  stopWaiting?: () => void;
}

function alertsOf({ policies, objects }: Source, workload: string | undefined): Alert[] {
  for (const [key, { alerts }] of policies) {
    const object = alerts.length > 0 ? objects.get(key)?.object : undefined;
    if (object && describeRef(refOf(object)) === workload) return alerts;
  }
  return [];
}

export class Alerter {
  readonly #options: AlerterOptions;
  readonly #queues = new Map<string, DeliveryQueue>();
  readonly #pendingRollbacks = new Map<string, PendingRollback>();
  #buffered: AlertMessage[] = [];
  #cancelPoll: (() => void) | undefined;

  constructor(options: AlerterOptions) {
    this.#options = options;
  }

  entry(entry: ReleaseEntry): void {
    const { clock, source } = this.#options;
    const notice = releaseAlert(entry, this.#options);
    if (!notice || source()?.channels.size === 0) return;
    const { workload, revert } = entry.status;
    // Keeps a workload's alerts in order.
    this.#resolveRollback(workload, revert);
    const isRollback = entry.event === "rolled-back" || entry.event === "failed";
    if (!isRollback || revert?.result !== "pending") {
      this.#publish(notice);
      return;
    }
    const stopWaiting = clock.after(REVERT_WAIT_MS, () => this.#resolveRollback(workload, revert));
    this.#pendingRollbacks.set(workload, { notice, stopWaiting });
  }

  status(workload: string, status: WorkloadStatus | undefined): void {
    if (status?.revert?.result !== "pending") this.#resolveRollback(workload, status?.revert);
  }

  sync(entry: SyncEntry): void {
    this.#publish(syncAlert(entry, this.#options));
  }

  /** Sends what was waiting for a revert, and leaves no timer. */
  stopWaiting(): void {
    for (const workload of this.#pendingRollbacks.keys()) this.#resolveRollback(workload, { result: "pending" });
    this.#publish();
    this.#cancelPoll?.();
  }

  async idle(): Promise<void> {
    await Promise.all([...this.#queues.values()].map((lane) => lane.idle()));
  }

  #resolveRollback(workload: string, revert: WorkloadStatus["revert"]): void {
    const awaited = this.#pendingRollbacks.get(workload);
    if (!awaited) return;
    const { notice, stopWaiting } = awaited;
    if (revert?.result === "pending") this.#pendingRollbacks.set(workload, { notice });
    else this.#pendingRollbacks.delete(workload);
    const links = [...notice.links, ...revertLink(revert, this.#options)];
    const reverted = revert?.result === "reverted" ? `reverted in ${shortRevision(revert.revision)}` : undefined;
    if (stopWaiting) {
      stopWaiting();
      this.#publish({ ...notice, links, text: reverted ? `${notice.text}\nIt is ${reverted}.` : notice.text });
    } else if (reverted) {
      const at = new Date(this.#options.clock.now()).toISOString();
      const title = `${shortName(workload)}: ${reverted}`;
      this.#publish({ ...notice, id: digest([notice.id]), at, event: "revert", title, text: "", links });
    }
  }

  #publish(...latest: AlertMessage[]): void {
    const { clock, signal } = this.#options;
    const source = this.#options.source();
    const notices = [...this.#buffered, ...latest];
    this.#buffered = source ? [] : notices.slice(-MAX_BUFFERED);
    this.#cancelPoll?.();
    this.#cancelPoll =
      this.#buffered.length > 0 && !signal.aborted ? clock.after(SOURCE_POLL_MS, () => this.#publish()) : undefined;
    if (!source || source.channels.size === 0) return;
    for (const notice of notices) {
      const reaches = (least?: Severity): boolean =>
        least !== undefined && SEVERITIES.indexOf(notice.severity) >= SEVERITIES.indexOf(least);
      const asked = alertsOf(source, notice.workload).filter(({ severity }) => reaches(severity));
      for (const [name, channel] of source.channels) {
        if (reaches(channel.spec.global) || asked.some((alert) => alert.channel === name))
          this.#enqueue(name, channel, notice);
      }
    }
  }

  #enqueue(name: string, channel: NamedSpec<AlertChannelSpec>, notice: AlertMessage): void {
    const lane = this.#queues.get(name) ?? new DeliveryQueue(QUEUE_LIMITS, this.#options);
    this.#queues.set(name, lane);
    lane.add({
      key: notice.id,
      what: `alert ${name} of "${notice.title}"`,
      // A commit that corrects the channel takes effect on what is still waiting.
      send: (signal) => this.#send(this.#options.source()?.channels.get(name) ?? channel, notice, signal),
    });
  }

  async #send(
    { spec, namespace }: NamedSpec<AlertChannelSpec>,
    notice: AlertMessage,
    signal: AbortSignal,
  ): Promise<void> {
    const { readSecret, transport, clock } = this.#options;
    const { secretRef, proxy } = spec;
    const adapter = CHANNELS.get(spec.type);
    if (!adapter) throw new DeliveryError(`"${spec.type}" is not a type of channel`, { final: true });
    const deadline = {
      clock,
      signal,
      timeoutMs: 30_000,
      timeoutError: new DeliveryError("its Secret could not be read in time"),
    };
    const secret = secretRef
      ? await withTimeout(deadline, (limit) => readSecret({ namespace, ...secretRef }, limit))
      : {};
    const url = parseHttpUrl(secret.address?.trim() ?? spec.address ?? "");
    if (!url) throw new DeliveryError(`the Secret ${secretRef?.name} needs the key address, with an http or https URL`);
    const { body, headers = {} } = adapter.compose(notice, spec, secret.token?.trim());
    const reply = await transport({ url, method: "POST", headers, body, proxy }, signal);
    const { status } = reply;
    const failure = isSuccess(reply) ? adapter.failureIn?.(reply.body) : status;
    if (failure === undefined) return;
    const final = status < 500 && status !== 408 && status !== 429;
    throw new DeliveryError(`${url.host} answered ${failure}`, {
      status,
      final,
      waitMs: retryAfterMs(reply, clock.now()),
    });
  }
}
