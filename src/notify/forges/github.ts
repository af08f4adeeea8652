import { createPrivateKey, sign } from "node:crypto";
import { z } from "zod";
import { clip } from "../../journal/message.ts";
import { DeliveryError } from "../delivery-error.ts";
import { encodePath, type ForgeAdapter, type ForgeConnection, type PullRequest, shortenName } from "./adapter.ts";
import { arrayPage, pageUrl, RestClient } from "./rest.ts";
import { isHexSignature } from "./signature.ts";

/** GitHub has no cancelled state. `error` is used for it because, unlike `failure`, it does not blame the commit. */
const STATES = { pending: "pending", success: "success", failure: "failure", cancelled: "error" };
/** A pull request is about 20 KB of JSON, beside its description. */
const PAGE_SIZE = 20;
/** An installation token expires after an hour. */
const TOKEN_REFRESH_MS = 45 * 60_000;

const side = z.object({ ref: z.string(), repo: z.object({ id: z.number() }).nullish() });
const pull = z.object({ number: z.number(), html_url: pageUrl, head: side, base: side });
type Pull = z.output<typeof pull>;

const pullOf = ({ number, head, html_url }: Pull): PullRequest => ({ number, branch: head.ref, url: html_url });
const withoutForks = (pulls: Pull[]): PullRequest[] =>
  pulls.filter(({ head, base }) => head.repo?.id === base.repo?.id).map(pullOf);

function apiOf(site: string): string {
  const { hostname } = new URL(site);
  return hostname === "github.com" || hostname.endsWith(".ghe.com") ? `https://api.${hostname}` : `${site}/api/v3`;
}

function restWith(connection: ForgeConnection, token: (signal: AbortSignal) => Promise<string>): RestClient {
  return new RestClient(connection, apiOf(connection.site), async (signal) => ({
    accept: "application/vnd.github+json",
    "x-github-api-version": "2022-11-28",
    authorization: `Bearer ${await token(signal)}`,
  }));
}

async function appJwt({ appId, secret, clock }: ForgeConnection): Promise<string> {
  const now = Math.floor(clock.now() / 1000);
  // `iat` is backdated in case our clock runs ahead of GitHub's. GitHub allows a lifetime of at most ten minutes.
  const parts = [
    { alg: "RS256", typ: "JWT" },
    { iat: now - 60, exp: now + 480, iss: appId },
  ];
  const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  const pem = await secret();
  try {
    return `${signed}.${sign("sha256", Buffer.from(signed), createPrivateKey(pem)).toString("base64url")}`;
  } catch {
    throw new DeliveryError("the file named by --forge-app-key-file holds no RSA private key");
  }
}

/** Returns a function that gives a cached installation token, scoped to this one repository. */
function installationTokens(connection: ForgeConnection): (signal?: AbortSignal) => Promise<string> {
  const { project, clock } = connection;
  const app = restWith(connection, () => appJwt(connection));
  let current: { token: string; untilMs: number } | undefined;
  return async (signal = new AbortController().signal) => {
    if (current && clock.now() < current.untilMs) return current.token;
    const { id } = await app.json(
      z.object({ id: z.number() }),
      "GET",
      `/repos/${encodePath(project)}/installation`,
      undefined,
      signal,
    );
    const scope = { repositories: project.split("/").slice(-1) };
    const { token } = await app.json(
      z.object({ token: z.string() }),
      "POST",
      `/app/installations/${id}/access_tokens`,
      scope,
      signal,
    );
    current = { token, untilMs: clock.now() + TOKEN_REFRESH_MS };
    return token;
  };
}

export const github: ForgeAdapter = {
  hosts: ["github.com"],
  supportsApps: true,
  paths: { commit: "/commit/", branch: "/tree/" },
  pushEvents: { header: "x-github-event", names: ["push"] },
  isSigned: ({ headers, body }, secret) => isHexSignature(headers["x-hub-signature-256"], secret, body, "sha256="),

  connect(connection) {
    const gitToken = connection.appId ? installationTokens(connection) : undefined;
    const rest = restWith(connection, gitToken ?? connection.secret);
    const repo = `/repos/${encodePath(connection.project)}`;
    const list = async (query: Record<string, string>, signal: AbortSignal): Promise<PullRequest[]> =>
      withoutForks(
        await rest.list(
          { page: arrayPage(pull), path: `${repo}/pulls?${new URLSearchParams(query)}&per_page`, pageSize: PAGE_SIZE },
          signal,
        ),
      );
    return {
      gitToken,
      async setStatus({ revision, context, state, description, url }, signal) {
        // GitHub limits a description to 140 characters, and rejects characters outside the Basic Multilingual Plane.
        const text = clip(description.replace(/[\u{10000}-\u{10ffff}]/gu, "?"), 140);
        const body = { state: STATES[state], context: shortenName(context, 255), description: text, target_url: url };
        await rest.send("POST", `${repo}/statuses/${revision}`, body, signal);
      },
      openPullRequests: (base, signal) => list({ state: "open", base }, signal),
      async findPullRequest(branch, base, signal) {
        const found = await list({ state: "all", base, head: `${connection.project.split("/")[0]}:${branch}` }, signal);
        return found.find((one) => one.branch === branch);
      },
      async createPullRequest({ branch, base, title, body }, signal) {
        return pullOf(await rest.json(pull, "POST", `${repo}/pulls`, { head: branch, base, title, body }, signal));
      },
      async closePullRequest({ number }, comment, signal) {
        await rest.send("PATCH", `${repo}/pulls/${number}`, { state: "closed" }, signal);
        await rest.send("POST", `${repo}/issues/${number}/comments`, { body: comment }, signal);
      },
    };
  },
};
