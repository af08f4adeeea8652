import { createHash } from "node:crypto";
import { FAILSAFE_SCHEMA, load } from "js-yaml";
import { z } from "zod";
import { Problem } from "../../base/problem.ts";
import type { Ability } from "../replies.ts";

/** The identity behind a token, and its permissions. */
export interface Caller {
  name: string;
  can: Ability[];
  /** The token's scope: `*`, `namespace/name` or `namespace/Kind/name`, where any part may be `*`. */
  workloads: string[];
  /** The folder in which a deploy may write files, relative to the repository's root. */
  folder?: string;
  /** The Secrets and ConfigMaps, as `Kind/name`, that uploaded files may refer to besides the uploaded Secret. */
  mayUse: string[];
}

const PART = String.raw`(\*|[a-z0-9][a-z0-9.-]*)`;
const SCOPE = new RegExp(String.raw`^(\*|${PART}/([A-Z]\w*/|\*/)?${PART})$`);

const entry = z
  .strictObject({
    name: z.string().regex(/^[\w.@-]{1,64}$/, "must be up to 64 letters, digits and . @ _ -"),
    token: z
      .string()
      .regex(/^[\x21-\x7e]{16,512}$/, "must be 16 to 512 characters, with no spaces")
      .optional(),
    sha256: z
      .string()
      .regex(/^[0-9a-f]{64}$/, "must be 64 lower-case hex digits")
      .optional(),
    can: z.array(z.enum(["read", "command", "deploy"])).min(1),
    workloads: z.array(z.string().regex(SCOPE, "must be *, namespace/name or namespace/Kind/name")).min(1),
    folder: z
      .string()
      .regex(
        /^\w[\w.-]*(\/\w[\w.-]*)*\/?$/,
        "must be a path from the repository's root, with no folder whose name starts with a dot",
      )
      .transform((folder) => folder.replace(/\/$/, ""))
      .optional(),
    mayUse: z
      .array(z.string().regex(/^(Secret|ConfigMap)\/[a-z0-9.-]+$/, "must be Secret/name or ConfigMap/name"))
      .default([]),
  })
  .refine(({ token, sha256 }) => (token === undefined) !== (sha256 === undefined), "needs either token or sha256");

const tokensFile = z.strictObject({ tokens: z.array(entry) });

export const hashToken = (token: string): string => createHash("sha256").update(token).digest("hex");

/**
 * Parses the tokens file. Callers are keyed by the hash of their token, so that the timing of a lookup reveals nothing
 * about a token.
 */
export function parseTokens(text: string, file: string): Map<string, Caller> {
  const invalid = (message: string, line?: number): Problem =>
    new Problem(message, { at: { file, line }, remedy: "See Tokens in docs/api.md.", exitCode: 2 });
  let document: unknown;
  try {
    document = load(text, { schema: FAILSAFE_SCHEMA });
  } catch (error) {
    // The parser's message is not used, because it may quote a token.
    const line = (error as { mark?: { line: number } }).mark?.line;
    throw invalid("the tokens file is not YAML", line === undefined ? undefined : line + 1);
  }
  const parsed = tokensFile.safeParse(document);
  if (!parsed.success) {
    const { path = [], code, message } = parsed.error.issues[0] ?? {};
    throw invalid(
      `${path.join(".") || "the file"}: ${code === "unrecognized_keys" ? "has an unknown field" : message}`,
    );
  }
  const callers = new Map<string, Caller>();
  for (const { token = "", sha256 = hashToken(token), ...caller } of parsed.data.tokens) {
    if (callers.has(sha256)) throw invalid(`${caller.name} has the same token as ${callers.get(sha256)?.name}`);
    callers.set(sha256, caller);
  }
  return callers;
}

/** Whether the caller's scope includes the object named `namespace/Kind/name`. */
export function covers({ workloads }: Caller, object: string): boolean {
  const parts = object.split("/");
  return workloads.some((scope) => {
    if (scope === "*") return true;
    const wanted = scope.split("/");
    if (wanted.length === 2) wanted.splice(1, 0, "*");
    return parts.length === 3 && wanted.every((part, index) => part === "*" || part === parts[index]);
  });
}

export const coversAll = ({ workloads }: Caller): boolean => workloads.includes("*");
