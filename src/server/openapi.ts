// Generates the OpenAPI document from the route definitions.
import { z } from "zod";
import type { ApiRoute } from "./route.ts";
import { errorReply } from "./schemas.ts";

function jsonSchema(schema: z.ZodType): object {
  const { $schema: _dialect, ...rest } = z.toJSONSchema(schema, { io: "input" });
  return rest;
}

const json = (schema: z.ZodType): object => ({ "application/json": { schema: jsonSchema(schema) } });

function parameters({ path, query }: ApiRoute): object[] {
  const inPath = [...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
    name,
    in: "path",
    required: true,
    schema: { type: "string" },
  }));
  const inQuery = Object.entries(query?.shape ?? {}).map(([name, schema]) => ({
    name,
    in: "query",
    schema: jsonSchema(schema),
  }));
  return [...inPath, ...inQuery];
}

function operation(route: ApiRoute): object {
  const { id, summary, needs, body, replies } = route;
  const responses = Object.entries(replies).map(([status, schema]) =>
    schema === "event-stream"
      ? [
          status,
          { description: "Server-sent events.", content: { "text/event-stream": { schema: { type: "string" } } } },
        ]
      : [status, { description: schema.description ?? summary, content: json(schema) }],
  );
  return {
    operationId: id,
    summary,
    security: needs === "own" ? [] : needs.map((ability) => ({ token: [ability] })),
    parameters: parameters(route),
    requestBody: body && { required: !body.safeParse(undefined).success, content: json(body) },
    responses: { ...Object.fromEntries(responses), default: { $ref: "#/components/responses/refusal" } },
  };
}

export function openApiDocument(routes: readonly ApiRoute[]): object {
  const paths: Record<string, object> = {};
  for (const route of routes) {
    const path = route.path.replace(/:(\w+)/g, "{$1}");
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: operation(route) };
  }
  return {
    openapi: "3.1.0",
    info: { title: "Belay", version: "1" },
    paths,
    components: {
      securitySchemes: { token: { type: "http", scheme: "bearer" } },
      responses: {
        refusal: { description: "The reason for the error, and how to fix it.", content: json(errorReply) },
      },
    },
  };
}
