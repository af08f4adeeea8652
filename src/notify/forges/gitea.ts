import { z } from "zod";
import { clip } from "../../journal/message.ts";
import { constantTimeEquals, encodePath, type ForgeAdapter, hmac, type PullRequest, shortenName } from "./adapter.ts";
import { pageUrl, RestClient } from "./rest.ts";

const STATES = { pending: "pending", success: "success", failure: "failure", cancelled: "error" };
const PAGE_SIZE = 30;

/** Uses `label` because it keeps the branch's name after the branch is deleted, and `ref` does not. */
const side = z.object({ label: z.string(), repo_id: z.number() });
const pull = z.object({ number: z.number(), html_url: pageUrl, head: side, base: side });
type Pull = z.output<typeof pull>;

const pullOf = ({ number, head, html_url }: Pull): PullRequest => ({ number, branch: head.label, url: html_url });

/** Filters by base branch and drops forks. Gitea's list endpoint has no filter for a branch. */
function pullsInto(branch: string, pulls: Pull[]): PullRequest[] {
  return pulls.filter(({ head, base }) => head.repo_id === base.repo_id && base.label === branch).map(pullOf);
}

/** Also serves Forgejo, which has the same API and sends Gitea's webhook headers as well as its own. */
export const gitea: ForgeAdapter = {
  hosts: ["gitea.com", "codeberg.org"],
  paths: { commit: "/commit/", branch: "/src/branch/" },
  pushEvents: { header: "x-gitea-event", names: ["push"] },
  isSigned: ({ headers, body }, secret) =>
    constantTimeEquals(headers["x-gitea-signature"], hmac(secret, body).toString("hex")),

  connect(connection) {
    const repo = `${connection.site}/api/v1/repos/${encodePath(connection.project)}`;
    const rest = new RestClient(connection, repo, async () => ({
      authorization: `token ${await connection.secret()}`,
    }));
    const open = (signal: AbortSignal): Promise<Pull[]> =>
      rest.list(z.array(pull), `/pulls?state=open&limit=${PAGE_SIZE}`, PAGE_SIZE, signal);
    return {
      async setStatus({ revision, context, state, description, url }, signal) {
        const body = {
          state: STATES[state],
          context: shortenName(context, 255),
          description: clip(description, 255),
          target_url: url,
        };
        await rest.send("POST", `/statuses/${revision}`, body, signal);
      },
      openPullRequests: async (base, signal) => pullsInto(base, await open(signal)),
      async findPullRequest(branch, base, signal) {
        const closed = await rest.json(
          z.array(pull),
          "GET",
          `/pulls?state=closed&sort=recentupdate&limit=${PAGE_SIZE}`,
          undefined,
          signal,
        );
        return pullsInto(base, [...(await open(signal)), ...closed]).find((one) => one.branch === branch);
      },
      async createPullRequest({ branch, base, title, body }, signal) {
        return pullOf(await rest.json(pull, "POST", "/pulls", { head: branch, base, title, body }, signal));
      },
      async closePullRequest({ number }, comment, signal) {
        await rest.send("PATCH", `/pulls/${number}`, { state: "closed" }, signal);
        await rest.send("POST", `/issues/${number}/comments`, { body: comment }, signal);
      },
    };
  },
};
