import { HttpResponse, http } from "msw";
import { setupServer } from "msw/node";
import { afterAll, afterEach, beforeAll } from "vitest";
import { type AnalyzerOptions, createAnalyzer } from "../../../src/analysis/analyzer.ts";
import { analysisOf, START_MS, SUBJECT, signal, stoppedClock } from "../fixtures.ts";

export const ADDRESS = "https://metrics.test";
export const NOW_MS = START_MS + 600_000;

interface Sent {
  method: string;
  url: URL;
  params: Record<string, string>;
  headers: Record<string, string>;
  body: string;
}

/**
 * Intercepts every HTTP request of the test file. `answer` queues replies, and returns the list of requests received.
 */
export function mockBackend() {
  const server = setupServer();
  beforeAll(() => server.listen({ onUnhandledRequest: "error" }));
  afterEach(() => server.resetHandlers());
  afterAll(() => server.close());
  return (...replies: (object | Response | Promise<Response>)[]) => {
    const sent: Sent[] = [];
    const handler = http.all("*", async ({ request }) => {
      const url = new URL(request.url);
      const [params, headers] = [Object.fromEntries(url.searchParams), Object.fromEntries(request.headers)];
      sent.push({ method: request.method, url, params, headers, body: await request.text() });
      const reply = await replies.shift();
      return reply instanceof Response ? reply : HttpResponse.json(reply);
    });
    server.use(handler);
    return sent;
  };
}

/** Checks that a query's result is at most 10, through the real analyzer. */
export function checkWith(spec: object, secret?: Record<string, string>, options: Partial<AnalyzerOptions> = {}) {
  const analyzer = createAnalyzer({
    clock: stoppedClock(NOW_MS),
    providers: () => ({ spec: { type: "", ...spec, ...(secret && { secretRef: { name: "keys" } }) } }),
    readSecret: async () => ({ ...secret }),
    ...options,
  });
  return async (query = "q", metric = {}, subject = SUBJECT) => {
    const analysis = analysisOf([{ name: "m", provider: "main", query, max: 10, ...metric }]);
    return (await analyzer.check({ analysis, subject }, signal)).results[0];
  };
}

export const status = (code: number, body: object, headers = {}) => HttpResponse.json(body, { status: code, headers });
