import { z } from "zod";
import { duration, name, strings } from "./common.ts";

export const hook = z.strictObject({
  name: name.describe("Shown in the log."),
  type: z
    .enum([
      "confirm-rollout",
      "pre-rollout",
      "rollout",
      "confirm-traffic-increase",
      "confirm-promotion",
      "rollback",
      "post-rollout",
      "event",
      "verify-pods",
    ])
    .default("rollout")
    .describe("When it is called, and what its answer decides."),
  url: z.string().min(1).optional().describe("Where to POST."),
  job: z.record(z.string(), z.unknown()).optional().describe("A Job's spec, to run in place of a call."),
  load: z
    .strictObject({
      path: z.string().startsWith("/").default("/").describe("The path to request."),
      rate: z.number().gt(0).max(1000).default(10).describe("Requests a second."),
      port: z
        .union([z.int().min(1).max(65_535), z.string().min(1)])
        .optional()
        .describe("A port of the canary's Service, by number or name. Its first by default."),
      url: z.string().min(1).optional().describe("Requested in place of the canary's Service, such as a gateway."),
      method: z
        .enum(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"])
        .default("GET")
        .describe("The method."),
      host: name.optional().describe("The Host header."),
      headers: strings.optional().describe("Further headers."),
      body: z.string().max(65_536).optional().describe("The request's body."),
      duration: duration.default("10m").describe("How long it goes on when the hook is not called again."),
    })
    .optional()
    .describe("HTTP load against the canary, in place of a call."),
  timeout: duration.optional().describe("For one attempt: 10s for a call, 5m for a Job."),
  retries: z
    .int()
    .min(0)
    .max(10)
    .default(0)
    .describe("Further attempts after no answer, a 429 or a 5xx; for a Job, further pods."),
  metadata: strings.optional().describe("Sent along in the payload."),
  headersFrom: name.optional().describe("A Secret in the workload's namespace; each key becomes a header."),
  insecureSkipVerify: z.boolean().default(false).describe("Accepts any certificate."),
  muteAlert: z.boolean().default(false).describe("Sends no alert while this gate is closed."),
  batchSize: z.int().min(1).default(10).describe("For verify-pods: pods in one request."),
  deadline: duration.default("10m").describe("For verify-pods: how long to wait for a batch's results."),
  onFailure: z.enum(["suspend", "rollback"]).default("suspend").describe("For verify-pods: on a refusal or time-out."),
});

export type Hook = z.output<typeof hook>;
export type LoadHookSpec = NonNullable<Hook["load"]>;
