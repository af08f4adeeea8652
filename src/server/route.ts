import type { FastifyReply, FastifyRequest } from "fastify";
import type { z } from "zod";
import type { LeaderApi } from "../controller/port.ts";
import type { Auth } from "./auth/auth.ts";
import type { Caller } from "./auth/tokens.ts";
import type { CheckHistory } from "./check-history.ts";
import { HttpError } from "./http-error.ts";
import type { ServerOptions } from "./port.ts";
import type { Ability } from "./replies.ts";

export interface AppContext extends ServerOptions {
  auth: Auth;
  checks: CheckHistory;
  /** Aborts when the server closes. */
  closed: AbortSignal;
}

/** One request that has passed the gate, on the leader. */
export interface ApiCall {
  request: FastifyRequest;
  reply: FastifyReply;
  params: Record<string, string>;
  /** On a route with a credential of its own, nobody: no ability and no workload. */
  caller: Caller;
  leading: LeaderApi;
  /** Aborts when the client has gone. */
  signal: AbortSignal;
}

/** One operation of the API. The server and the OpenAPI document are both made from these. */
export interface ApiRoute {
  method: "GET" | "POST";
  /** With `:name` for a parameter. */
  path: string;
  id: string;
  summary: string;
  /** Any one of the abilities, or `own` where the route checks a credential of its own. */
  needs: readonly Ability[] | "own";
  query?: z.ZodObject;
  body?: z.ZodType;
  /** The body comes as a Buffer, whatever its type. */
  raw?: boolean;
  maxBodyBytes?: number;
  /** The body of each status that is no refusal. */
  replies: Record<number, z.ZodType | "event-stream">;
  handle(call: ApiCall): unknown;
}

/** Names every fault of the input, and never a value: it may be a secret. */
export function parseInput<Schema extends z.ZodType>(schema: Schema, input: unknown): z.output<Schema> {
  const parsed = schema.safeParse(input);
  if (parsed.success) return parsed.data;
  const faults = parsed.error.issues.map(({ path, message }) => `${path.join(".") || "the body"}: ${message}`);
  throw new HttpError(400, faults.slice(0, 10).join("; ").slice(0, 2000), "See /api/openapi.json.");
}
