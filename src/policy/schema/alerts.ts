import { z } from "zod";
import { name, secretRef } from "./common.ts";

export const SEVERITIES = ["info", "warn", "error"] as const;

const severity = z.enum(SEVERITIES);

export const alert = z.strictObject({
  channel: name.describe("The name of the AlertChannel to send to."),
  severity: severity.default("info").describe("The lowest severity that is sent."),
});

/** Which fields apply depends on `type`. That is validated separately, against the registry of alert channels. */
export const alertChannelSpec = z.strictObject({
  type: name.describe("The chat service to post to, or webhook for a generic HTTP endpoint."),
  address: z.string().optional().describe("The URL to post to. Most such URLs are credentials, so prefer secretRef."),
  secretRef: secretRef
    .optional()
    .describe(
      "A Secret with the key address, which overrides the field address, and the key token if the service needs one.",
    ),
  global: severity
    .optional()
    .describe(
      "Sends alerts of this severity or higher about every workload and about syncs, even if no policy names this channel.",
    ),
  channel: name.optional().describe("The chat room to post in, if the service lets a message choose one."),
  username: name.optional().describe("The sender's name, if the service lets a message choose one."),
  format: name.optional().describe("For the type webhook: the format of the request body."),
  proxy: z.string().optional().describe("The URL of an HTTP proxy to send through."),
});

export type Severity = (typeof SEVERITIES)[number];
export type Alert = z.output<typeof alert>;
export type AlertChannelSpec = z.output<typeof alertChannelSpec>;
