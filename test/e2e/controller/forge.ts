import { once } from "node:events";
import { createServer } from "node:http";

/** As much of Gitea's API as one repository's statuses and pull requests need, on loopback. */
export async function standInForge(signal: AbortSignal) {
  const statuses = [];
  const pulls = [];
  const answer = (method: string, { pathname, searchParams }: URL, body) => {
    const [what, id] = pathname.replace("/api/v1/repos/acme/shop/", "").split("/");
    if (what === "statuses") statuses.push({ revision: id, ...body });
    if (what !== "pulls") return {};
    if (method === "GET") return pulls.filter(({ state }) => state === searchParams.get("state"));
    if (method === "PATCH") return Object.assign(pulls[Number(id) - 1], body);
    const number = pulls.length + 1;
    const [head, base] = [body.head, body.base].map((label) => ({ label, repo_id: 1 }));
    pulls.push({ number, state: "open", html_url: `${url}/acme/shop/pulls/${number}`, head, base });
    return pulls.at(-1);
  };
  const server = createServer(async (request, response) => {
    const text = Buffer.concat(await request.toArray()).toString();
    const reply = answer(request.method, new URL(request.url, url), text && JSON.parse(text));
    response.setHeader("content-type", "application/json").end(JSON.stringify(reply));
  });
  await once(server.listen({ host: "127.0.0.1", port: 0, signal }), "listening");
  const url = `http://127.0.0.1:${server.address().port}`;
  return { url, statuses, pulls };
}
