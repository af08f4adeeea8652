import { z } from "zod";
import { clip } from "../../journal/message.ts";
import { DeliveryError } from "../delivery-error.ts";
import { type ForgeAdapter, type PullRequest, shortenName, type WebhookRequest } from "./adapter.ts";
import { arrayPage, pageUrl, RestClient } from "./rest.ts";
import { constantTimeEquals, hmac } from "./signature.ts";

const STATES = { pending: "running", success: "success", failure: "failed", cancelled: "canceled" };
const PAGE_SIZE = 50;

const request = z.object({
  iid: z.number(),
  web_url: pageUrl,
  source_branch: z.string(),
  source_project_id: z.number().nullish(),
  target_project_id: z.number(),
});
type MergeRequest = z.output<typeof request>;

const pullOf = ({ iid, source_branch, web_url }: MergeRequest): PullRequest => ({
  number: iid,
  branch: source_branch,
  url: web_url,
});

/** Verifies a GitLab signing token, which follows the Standard Webhooks specification. */
function hasSignature({ headers, body }: WebhookRequest, secret: string): boolean {
  const key = Buffer.from(secret.slice("whsec_".length), "base64");
  if (!secret.startsWith("whsec_") || key.length === 0) return false;
  const expected = `v1,${hmac(key, `${headers["webhook-id"]}.${headers["webhook-timestamp"]}.`, body).toString("base64")}`;
  return String(headers["webhook-signature"])
    .split(" ")
    .some((given) => constantTimeEquals(given, expected));
}

export const gitlab: ForgeAdapter = {
  hosts: ["gitlab.com"],
  paths: { commit: "/-/commit/", branch: "/-/tree/" },
  pushEvents: { header: "x-gitlab-event", names: ["Push Hook"] },
  isSigned: (hook, secret) => constantTimeEquals(hook.headers["x-gitlab-token"], secret) || hasSignature(hook, secret),

  connect(connection) {
    const base = `${connection.site}/api/v4/projects/${encodeURIComponent(connection.project)}`;
    const rest = new RestClient(connection, base, async () => ({
      authorization: `Bearer ${await connection.secret()}`,
    }));
    const list = async (query: Record<string, string>, signal: AbortSignal): Promise<PullRequest[]> => {
      const path = `/merge_requests?${new URLSearchParams(query)}&per_page`;
      const all = await rest.list({ page: arrayPage(request), path, pageSize: PAGE_SIZE }, signal);
      return all.filter((one) => one.source_project_id === one.target_project_id).map(pullOf);
    };
    return {
      async setStatus({ revision, branch, context, state, description, url }, signal) {
        const body = {
          state: STATES[state],
          ref: branch,
          name: shortenName(context, 255),
          description: clip(description, 255),
          target_url: url.length <= 255 ? url : undefined,
        };
        await rest.send("POST", `/statuses/${revision}`, body, signal).catch((error: unknown) => {
          // GitLab models a status as a job, and rejects a transition from running to running. That is not a failure.
          if (!(state === "pending" && error instanceof DeliveryError && error.message.includes("Cannot transition")))
            throw error;
        });
      },
      openPullRequests: (target, signal) => list({ state: "opened", target_branch: target }, signal),
      findPullRequest: async (branch, target, signal) =>
        (await list({ state: "all", source_branch: branch, target_branch: target }, signal))[0],
      async createPullRequest({ branch, base: target, title, body }, signal) {
        const fields = {
          source_branch: branch,
          target_branch: target,
          title,
          description: body,
          remove_source_branch: true,
        };
        return pullOf(await rest.json(request, "POST", "/merge_requests", fields, signal));
      },
      async closePullRequest({ number }, comment, signal) {
        await rest.send("PUT", `/merge_requests/${number}`, { state_event: "close" }, signal);
        await rest.send("POST", `/merge_requests/${number}/notes`, { body: comment }, signal);
      },
    };
  },
};
