import dns from "node:dns";
import { HttpResponse, http } from "msw";
import { setupServer } from "msw/node";
import { onTestFinished, vi } from "vitest";

export interface ReceivedRequest {
  /** `POST https://host/path`, without the query. */
  call: string;
  query: Record<string, string>;
  headers: Record<string, string>;
  text: string;
  body;
}

/**
 * Mocks every HTTP service until the test ends, so that no request leaves the process. Returns the requests received.
 */
export function mockServices(
  answer: (request: ReceivedRequest) => Response | object | undefined = () => ({}),
): ReceivedRequest[] {
  const seen: ReceivedRequest[] = [];
  const server = setupServer(
    http.all("*", async ({ request }) => {
      const { origin, pathname, searchParams } = new URL(request.url);
      const text = await request.text();
      const call = `${request.method} ${origin}${pathname}`;
      const [query, headers] = [Object.fromEntries(searchParams), Object.fromEntries(request.headers)];
      seen.push({ call, query, headers, text, body: text ? JSON.parse(text) : undefined });
      const reply = answer(seen.at(-1));
      if (reply instanceof Response) return reply;
      return reply ? HttpResponse.json(reply) : HttpResponse.json({ message: "Not Found" }, { status: 404 });
    }),
  );
  server.listen({ onUnhandledRequest: "error" });
  // msw does not intercept a request made through a named import of node:https. Blocking DNS makes such a request fail
  // instead of reaching the real service.
  const lookup = vi.spyOn(dns, "lookup").mockImplementation((host) => {
    throw new Error(`a request to ${host} got past the mock`);
  });
  onTestFinished(() => {
    server.close();
    lookup.mockRestore();
  });
  return seen;
}
