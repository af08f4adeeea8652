import { z } from "zod";
import { duration, name, strings } from "./common.ts";

export const hook = z.strictObject({
  name: name.describe("The hook's name in the release log."),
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
    .describe("When the hook is called, and what its result decides."),
  url: z.string().min(1).optional().describe("The URL to send a POST request to."),
  job: z.record(z.string(), z.unknown()).optional().describe("The spec of a Job to run, instead of calling a URL."),
  load: z
    .strictObject({
      path: z.string().startsWith("/").default("/").describe("The path to request."),
      rate: z.number().gt(0).max(1000).default(10).describe("Requests per second."),
      port: z
        .union([z.int().min(1).max(65_535), z.string().min(1)])
        .optional()
        .describe("A port of the canary's Service, by number or name. By default, the first port."),
      url: z
        .string()
        .min(1)
        .optional()
        .describe("A URL to request instead of the canary's Service, such as a gateway's."),
      method: z
        .enum(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"])
        .default("GET")
        .describe("The HTTP method."),
      host: name.optional().describe("The Host header."),
      headers: strings.optional().describe("Additional request headers."),
      body: z.string().max(65_536).optional().describe("The request's body."),
      duration: duration.default("10m").describe("How long the load continues after the hook's last call."),
    })
    .optional()
    .describe("Generates HTTP load against the canary, instead of calling a URL."),
  timeout: duration.optional().describe("The time limit for one attempt. By default, 10s for a URL and 5m for a Job."),
  retries: z
    .int()
    .min(0)
    .max(10)
    .default(0)
    .describe("How often to retry after no response, a 429 or a 5xx. For a Job, how many more pods to try."),
  metadata: strings.optional().describe("Extra values to include in the request's payload."),
  headersFrom: name
    .optional()
    .describe("The name of a Secret in the workload's namespace. Each of its keys becomes a request header."),
  insecureSkipVerify: z.boolean().default(false).describe("Skips verification of the server's TLS certificate."),
  muteAlert: z.boolean().default(false).describe("Sends no alert while this hook blocks the release."),
  batchSize: z.int().min(1).default(10).describe("For verify-pods: the number of pods in one request."),
  deadline: duration.default("10m").describe("For verify-pods: how long to wait for a batch's results."),
  onFailure: z
    .enum(["suspend", "rollback"])
    .default("suspend")
    .describe("For verify-pods: what to do when a pod fails verification or the deadline passes."),
});

export type Hook = z.output<typeof hook>;
export type LoadHookSpec = NonNullable<Hook["load"]>;
