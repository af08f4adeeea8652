import { z } from "zod";
import { clip } from "../../journal/message.ts";
import { encodePath, type ForgeAdapter, type PullRequest, shortenName, type WebhookRequest } from "./adapter.ts";
import { arrayPage, pageUrl, RestClient } from "./rest.ts";
import { isHexSignature } from "./signature.ts";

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

/** With the form content type, Gitea signs the field `payload` and not the whole body. */
function signedPart({ headers, body }: WebhookRequest): Buffer | string {
  const isForm = /^application\/x-www-form-urlencoded\b/i.test(String(headers["content-type"]));
  return (isForm && new URLSearchParams(body.toString()).get("payload")) || body;
}

/** Also serves Forgejo, which has the same API and sends Gitea's webhook headers as well as its own. */
export const gitea: ForgeAdapter = {
  hosts: ["gitea.com", "codeberg.org"],
  paths: { commit: "/commit/", branch: "/src/branch/" },
  pushEvents: { header: "x-gitea-event", names: ["push"] },
  isSigned: (hook, secret) => isHexSignature(hook.headers["x-gitea-signature"], secret, signedPart(hook)),

  connect(connection) {
    const repo = `${connection.site}/api/v1/repos/${encodePath(connection.project)}`;
    const rest = new RestClient(connection, repo, async () => ({
      authorization: `token ${await connection.secret()}`,
    }));
    const list = (query: string, signal: AbortSignal, maxItems?: number): Promise<Pull[]> =>
      rest.list({ page: arrayPage(pull), path: `/pulls?${query}&limit`, pageSize: PAGE_SIZE, maxItems }, signal);
    const open = (signal: AbortSignal): Promise<Pull[]> => list("state=open", signal);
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
        const closed = await list("state=closed&sort=recentupdate", signal, PAGE_SIZE);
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
