import type { AlertChannelSpec, Severity } from "../../policy/schema/alerts.ts";

/**
 * One alert. The title and text come from commits, pods and hooks, so adapters must escape them. The generic webhook
 * sends this object as JSON, so the field names are a released interface.
 */
export interface AlertMessage {
  /** The same for every delivery attempt, so that a receiver can drop duplicates. */
  id: string;
  at: string;
  instance: string;
  event: string;
  severity: Severity;
  title: string;
  /** The details, such as the measurements that failed. */
  text: string;
  /** `namespace/Kind/name`. */
  workload?: string;
  revision?: string;
  release?: string;
  /** Belay builds these URLs or gets them from the forge's API, so they are safe to show as links. */
  links: { label: "Commit" | "Revert"; url: string }[];
}

interface ChannelRequest {
  /** Serialised JSON. */
  body: string;
  headers?: Record<string, string>;
  /** Added to the query of the channel's address. */
  query?: Record<string, string>;
}

/** One chat service: a pure function from an alert to the HTTP request that the service expects. */
export interface ChannelAdapter {
  /** The optional AlertChannel fields that this service uses. */
  fields: readonly ("channel" | "username" | "format")[];
  formats?: readonly string[];
  /** `token` is the value of the key `token` in the channel's Secret. */
  compose(message: AlertMessage, spec: AlertChannelSpec, token: string | undefined): ChannelRequest;
  /** Extracts the error from a reply's body, for a service that reports failures with status 200. */
  failureIn?(body: string): string | undefined;
  /** Matches those of these errors that a retry may get past. */
  temporaryFailures?: RegExp;
  /** For a reply with an error status: its first group is the service's reason, for the log. */
  rejectionReason?: RegExp;
}

export const COLOURS: Record<Severity, string> = { info: "#2e7d32", warn: "#ed6c02", error: "#d32f2f" };

/** The line under an alert's title, which names the Belay instance and the severity. */
export function byline({ instance, severity }: AlertMessage): string {
  return `Belay ${instance}: ${severity}`;
}
