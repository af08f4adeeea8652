import type { AlertChannelSpec, Severity } from "../../policy/schema/alerts.ts";

/** What is sent to a channel. Its title and text are not to be trusted. */
export interface AlertMessage {
  /** The same on every attempt. */
  id: string;
  at: string;
  instance: string;
  event: string;
  severity: Severity;
  title: string;
  /** The evidence. */
  text: string;
  /** `namespace/Kind/name`. */
  workload?: string;
  revision?: string;
  release?: string;
  /** Made by Belay or given by the forge. */
  links: { label: "Commit" | "Revert"; url: string }[];
}

interface ChannelRequest {
  /** JSON. */
  body: string;
  headers?: Record<string, string>;
}

/** A pure function from a notice to the request that a service takes. */
export interface ChannelAdapter {
  /** Which of the optional fields it uses. */
  fields: readonly ("channel" | "username" | "format")[];
  formats?: readonly string[];
  /** `token` is the Secret's key of that name. */
  compose(notice: AlertMessage, spec: AlertChannelSpec, token: string | undefined): ChannelRequest;
  /** For a service that reports a failure with status 200. */
  failureIn?(body: string): string | undefined;
}

export const COLOURS: Record<Severity, string> = { info: "#2e7d32", warn: "#ed6c02", error: "#d32f2f" };

/** The line under a title: which instance speaks, and how gravely. */
export function byline({ instance, severity }: AlertMessage): string {
  return `Belay ${instance}: ${severity}`;
}
