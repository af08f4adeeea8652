import { z } from "zod";
import { duration, name, percent, strings } from "./common.ts";

/** A line break in a value would end the line of a proxy's configuration. */
const text = z
  .string()
  .min(1)
  .max(1024)
  .regex(/^\P{Cc}*$/u, "must not hold control characters");

/** What JavaScript and RE2 both read, with RE2's leading `(?i)`. Most data planes use RE2. */
function isPortable(pattern: string): boolean {
  const bare = pattern.replace(/\\[^1-9]|\[(?:\\.|[^\]])*\]/g, "x");
  if (/\(\?<?[=!]|\\[1-9]/.test(bare)) return false;
  try {
    return Boolean(new RegExp(pattern.replace(/^\(\?i\)/, "")));
  } catch {
    return false;
  }
}

const stringMatch = z.union(
  [
    text.transform((exact) => ({ exact })),
    z.strictObject({ exact: text }),
    z.strictObject({ prefix: text }),
    z.strictObject({ suffix: text }),
    z.strictObject({
      regex: text.refine(isPortable, "must be a regular expression with no lookaround and no backreference"),
    }),
  ],
  'must be text (quote "true" and numbers), or one of exact, prefix, suffix and regex',
);

const token = name.regex(/^[\w.~-]+$/, "may hold only letters, digits and _.~-");
const stringMatches = z.record(token, stringMatch);

/** All keys of one match must hold. */
export const match = z
  .strictObject({
    headers: stringMatches
      .optional()
      .describe("Request headers: a value, or exact, prefix, suffix or regex (for the whole value)."),
    cookies: stringMatches.optional().describe("Cookies, likewise."),
    query: stringMatches.optional().describe("Query parameters, likewise."),
    path: stringMatch.optional().describe("The path, likewise."),
    method: z
      .enum(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE"])
      .optional()
      .describe("The HTTP method."),
    sourceLabels: strings.optional().describe("Labels of the calling pod, in a mesh."),
  })
  .refine(
    (fields) => Object.values(fields).some((field) => field && Object.keys(field).length > 0),
    "must hold a condition, or every request would match",
  );

const affinity = z.strictObject({
  cookie: token.default("belay-canary").describe("The cookie's name."),
  stableCookie: token.optional().describe("Another name for the cookie that stable's clients get."),
  maxAge: duration.default("24h").describe("How long the cookie lasts."),
  domain: name
    .regex(/^[A-Za-z0-9.-]+$/, "must be a domain name")
    .optional()
    .describe("The cookie's Domain."),
  path: name
    .regex(/^\/[\w.~/-]*$/, "must be a path, such as /shop")
    .default("/")
    .describe("The cookie's Path."),
  sameSite: z.enum(["Strict", "Lax", "None"]).optional().describe("The cookie's SameSite."),
  secure: z.boolean().optional().describe("Marks the cookie Secure."),
  httpOnly: z.boolean().optional().describe("Marks the cookie HttpOnly."),
  partitioned: z.boolean().optional().describe("Marks the cookie Partitioned."),
});

export const traffic = z.strictObject({
  router: name.default("replicas").describe("What splits the traffic."),
  service: name.optional().describe("The Service to split, where several select the workload."),
  aliases: z
    .array(name)
    .optional()
    .describe("Services that are only other names for that one. They follow it, and get no -canary twin."),
  canaryService: z
    .strictObject({
      labels: strings.optional().describe("In place of the Service's labels."),
      annotations: strings.optional().describe("In place of its annotations."),
    })
    .optional()
    .describe("Metadata of its own for the Service's -canary twin, for monitors that tell the two apart."),
  route: z
    .strictObject({ kind: name.optional(), namespace: name.optional(), name })
    .optional()
    .describe("The route to edit. By default, every route to the Service."),
  affinity: affinity.optional().describe("Keeps a client, by a cookie, on the side that it first reached."),
  handback: z
    .strictObject({
      step: percent.gt(0).describe("Percent of traffic to return at a time."),
      interval: duration.default("15s").describe("The wait between steps."),
    })
    .optional()
    .describe("Returns traffic to stable gradually after promotion."),
  metrics: name.optional().describe("A mesh whose series the built-in metrics read, in place of the router's own."),
  options: z.record(z.string(), z.unknown()).default({}).describe("The router's own settings."),
});

export type StringMatch = z.output<typeof stringMatch>;
export type MatchSpec = z.output<typeof match>;
export type Traffic = z.output<typeof traffic>;
export type Affinity = z.output<typeof affinity>;
