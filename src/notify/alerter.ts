import type { Clock } from "../base/clock.ts";
import { digest } from "../base/digest.ts";
import { isSuccess, redactSecrets, retryAfterMs } from "../base/http.ts";
import type { Log } from "../base/log.ts";
import { describeRef, refOf } from "../base/object.ts";
import { shortRevision } from "../base/text.ts";
import { withTimeout } from "../base/timeout.ts";
import { shortName } from "../base/workload-id.ts";
import type { ReadSecret } from "../cluster/secrets.ts";
import { clip, oneLine } from "../journal/message.ts";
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
  /** The accepted commit, which declares the channels. Undefined until a commit has been accepted. */
  source(): Source | undefined;
  readSecret: ReadSecret;
  transport: Transport;
  clock: Clock;
  log: Log;
  signal: AbortSignal;
}

/** Chat services accept about one message a second for each room. */
const QUEUE_LIMITS: QueueLimits = { gapMs: 1000, retryForMs: 3_600_000, maxQueued: 1000, ordered: true };
/** How long a rollback's alert waits for the revert commit, so that the alert can link to it. */
const REVERT_WAIT_MS = 10_000;
/** How many alerts are buffered while no commit has been accepted, and so no channel is known. */
const MAX_BUFFERED = 200;
const SOURCE_POLL_MS = 5000;

/** A rollback whose revert has not been pushed. */
interface PendingRollback {
  message: AlertMessage;
  /** Cancels the wait for the revert. Unset once the alert has been sent without a link to the revert. */
  stopWaiting?: () => void;
}

/** The `alerts` of the policy that manages the workload. */
function alertsOf({ policies, objects }: Source, workload: string | undefined): Alert[] {
  for (const [key, { alerts }] of policies) {
    const object = alerts.length > 0 ? objects.get(key)?.object : undefined;
    if (object && describeRef(refOf(object)) === workload) return alerts;
  }
  return [];
}

/** A chat webhook's credential is in the path or the query of its URL, which the service may quote. */
function safeToLog(reason: string, url: URL, token = ""): string {
  const secrets = [...url.pathname.split("/"), ...url.searchParams.values(), token.trim()];
  return clip(oneLine(redactSecrets(reason, secrets, { shortest: 8 })), 200);
}

/** Turns release and sync log entries into alerts, and queues each alert for the channels that subscribe to it. */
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
    const message = releaseAlert(entry, this.#options);
    if (!message || source()?.channels.size === 0) return;
    const { workload, revert } = entry.status;
    // Sends any rollback alert that is still held for this workload first, so that its alerts stay in order.
    this.#resolveRollback(workload, revert);
    const isRollback = entry.event === "rolled-back" || entry.event === "failed";
    if (!isRollback || revert?.result !== "pending") {
      this.#publish(message);
      return;
    }
    const stopWaiting = clock.after(REVERT_WAIT_MS, () => this.#resolveRollback(workload, revert));
    this.#pendingRollbacks.set(workload, { message, stopWaiting });
  }

  status(workload: string, status: WorkloadStatus | undefined): void {
    if (status?.revert?.result !== "pending") this.#resolveRollback(workload, status?.revert);
  }

  sync(entry: SyncEntry): void {
    this.#publish(syncAlert(entry, this.#options));
  }

  /** Sends the alerts that were waiting for a revert, and cancels every timer. */
  stopWaiting(): void {
    for (const workload of this.#pendingRollbacks.keys()) this.#resolveRollback(workload, { result: "pending" });
    this.#publish();
    this.#cancelPoll?.();
  }

  async idle(): Promise<void> {
    await Promise.all([...this.#queues.values()].map((queue) => queue.idle()));
  }

  /**
   * Sends the workload's held rollback alert. If that alert has been sent already and the revert has now been pushed,
   * sends a second alert that links to the revert.
   */
  #resolveRollback(workload: string, revert: WorkloadStatus["revert"]): void {
    const pending = this.#pendingRollbacks.get(workload);
    if (!pending) return;
    const { message, stopWaiting } = pending;
    if (revert?.result === "pending") this.#pendingRollbacks.set(workload, { message });
    else this.#pendingRollbacks.delete(workload);
    const links = [...message.links, ...revertLink(revert, this.#options)];
    const reverted = revert?.result === "reverted" ? `reverted in ${shortRevision(revert.revision)}` : undefined;
    if (stopWaiting) {
      stopWaiting();
      this.#publish({
        ...message,
        links,
        text: reverted ? `${message.text}\nThe change was ${reverted}.` : message.text,
      });
    } else if (reverted) {
      const at = new Date(this.#options.clock.now()).toISOString();
      const title = `${shortName(workload)}: ${reverted}`;
      this.#publish({ ...message, id: digest([message.id]), at, event: "revert", title, text: "", links });
    }
  }

  #publish(...latest: AlertMessage[]): void {
    const { clock, signal } = this.#options;
    const source = this.#options.source();
    const messages = [...this.#buffered, ...latest];
    this.#buffered = source ? [] : messages.slice(-MAX_BUFFERED);
    this.#cancelPoll?.();
    this.#cancelPoll =
      this.#buffered.length > 0 && !signal.aborted ? clock.after(SOURCE_POLL_MS, () => this.#publish()) : undefined;
    if (!source || source.channels.size === 0) return;
    for (const message of messages) {
      const reaches = (minimum?: Severity): boolean =>
        minimum !== undefined && SEVERITIES.indexOf(message.severity) >= SEVERITIES.indexOf(minimum);
      const subscriptions = alertsOf(source, message.workload).filter(({ severity }) => reaches(severity));
      for (const [name, channel] of source.channels) {
        if (reaches(channel.spec.global) || subscriptions.some((alert) => alert.channel === name))
          this.#enqueue(name, channel, message);
      }
    }
  }

  #enqueue(name: string, channel: NamedSpec<AlertChannelSpec>, message: AlertMessage): void {
    const queue = this.#queues.get(name) ?? new DeliveryQueue(QUEUE_LIMITS, this.#options);
    this.#queues.set(name, queue);
    queue.add({
      key: message.id,
      what: `send the alert "${message.title}" to the channel ${name}`,
      // The channel is looked up again for each attempt, so that a commit that fixes the channel also fixes queued
      // alerts.
      send: (signal) => this.#send(this.#options.source()?.channels.get(name) ?? channel, message, signal),
    });
  }

  async #send(
    { spec, namespace }: NamedSpec<AlertChannelSpec>,
    message: AlertMessage,
    signal: AbortSignal,
  ): Promise<void> {
    const { readSecret, transport, clock } = this.#options;
    const { secretRef, proxy } = spec;
    const adapter = CHANNELS.get(spec.type);
    if (!adapter) throw new DeliveryError(`"${spec.type}" is not a channel type`, { final: true });
    const deadline = {
      clock,
      signal,
      timeoutMs: 30_000,
      timeoutError: new DeliveryError("reading the channel's Secret timed out"),
    };
    const secret = secretRef
      ? await withTimeout(deadline, (limit) => readSecret({ namespace, ...secretRef }, limit))
      : {};
    const url = parseHttpUrl(secret.address?.trim() ?? spec.address ?? "");
    if (!url) throw new DeliveryError(`the Secret ${secretRef?.name} needs the key address, with an http or https URL`);
    const { body, headers = {}, query = {} } = adapter.compose(message, spec, secret.token?.trim());
    for (const [name, value] of Object.entries(query)) url.searchParams.set(name, value);
    const reply = await transport({ url, method: "POST", headers, body, proxy }, signal);
    const { status } = reply;
    const failure = isSuccess(reply) ? adapter.failureIn?.(reply.body) : status;
    if (failure === undefined) return;
    const final = status < 500 && status !== 408 && status !== 429 && !adapter.temporaryFailures?.test(`${failure}`);
    const reason = isSuccess(reply) ? undefined : adapter.rejectionReason?.exec(reply.body)?.[1];
    throw new DeliveryError(
      `${url.host} answered ${failure}${reason ? ` (${safeToLog(reason, url, secret.token)})` : ""}`,
      {
        status,
        final,
        waitMs: retryAfterMs(reply, clock.now()),
      },
    );
  }
}
