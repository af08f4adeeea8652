import { z } from "zod";
import { clip } from "../../journal/message.ts";
import { encodePath, type ForgeAdapter, type PullRequest, shortenName } from "./adapter.ts";
import { pageUrl, RestClient } from "./rest.ts";
import { isHexSignature } from "./signature.ts";

const STATES = { pending: "INPROGRESS", success: "SUCCESSFUL", failure: "FAILED", cancelled: "STOPPED" };
const PAGE_SIZE = 50;
const ANY_STATE = '(state = "OPEN" OR state = "MERGED" OR state = "DECLINED" OR state = "SUPERSEDED")';

const side = z.object({
  branch: z.object({ name: z.string() }),
  repository: z.object({ full_name: z.string() }).nullish(),
});
const pull = z.object({
  id: z.number(),
  links: z.object({ html: z.object({ href: pageUrl }) }),
  source: side,
  destination: side,
});
/** Only the absence of `next` marks the last page. */
const page = z
  .object({ values: z.array(pull), next: z.string().nullish() })
  .transform(({ values, next }) => ({ items: values, hasMore: Boolean(next) }));
type Pull = z.output<typeof pull>;

const pullOf = ({ id, source, links }: Pull): PullRequest => ({
  number: id,
  branch: source.branch.name,
  url: links.html.href,
});

/** Bitbucket Cloud. Bitbucket Data Center has a different API, so only its webhooks are supported. */
export const bitbucket: ForgeAdapter = {
  hosts: ["bitbucket.org"],
  paths: { commit: "/commits/", branch: "/branch/" },
  pushEvents: { header: "x-event-key", names: ["repo:push", "repo:refs_changed"] },
  isSigned: ({ headers, body }, secret) => isHexSignature(headers["x-hub-signature"], secret, body, "sha256="),

  connect(connection) {
    const { site, project, username, secret } = connection;
    const repo = `${site.replace("://", "://api.")}/2.0/repositories/${encodePath(project)}`;
    const rest = new RestClient(connection, repo, async () => ({
      authorization: username
        ? `Basic ${Buffer.from(`${username}:${await secret()}`).toString("base64")}`
        : `Bearer ${await secret()}`,
    }));
    const list = async (base: string, condition: string, signal: AbortSignal): Promise<PullRequest[]> => {
      const query = new URLSearchParams({ q: `destination.branch.name = ${JSON.stringify(base)} AND ${condition}` });
      const all = await rest.list({ page, path: `/pullrequests?${query}&pagelen`, pageSize: PAGE_SIZE }, signal);
      return all
        .filter(({ source, destination }) => source.repository?.full_name === destination.repository?.full_name)
        .map(pullOf);
    };
    return {
      async setStatus({ revision, context, state, description, url }, signal) {
        const names = { key: shortenName(context, 40), name: shortenName(context, 255) };
        const body = { ...names, state: STATES[state], description: clip(description, 255), url };
        await rest.send("POST", `/commit/${revision}/statuses/build`, body, signal);
      },
      openPullRequests: (base, signal) => list(base, 'state = "OPEN"', signal),
      findPullRequest: async (branch, base, signal) =>
        (await list(base, `source.branch.name = ${JSON.stringify(branch)} AND ${ANY_STATE}`, signal))[0],
      async createPullRequest({ branch, base, title, body }, signal) {
        const sides = { source: { branch: { name: branch } }, destination: { branch: { name: base } } };
        return pullOf(
          await rest.json(
            pull,
            "POST",
            "/pullrequests",
            { ...sides, title, description: body, close_source_branch: true },
            signal,
          ),
        );
      },
      async closePullRequest({ number }, comment, signal) {
        await rest.send("POST", `/pullrequests/${number}/decline`, undefined, signal);
        await rest.send("POST", `/pullrequests/${number}/comments`, { content: { raw: comment } }, signal);
      },
    };
  },
};
