import { createHmac, timingSafeEqual } from "node:crypto";
import type { Clock } from "../../base/clock.ts";
import { digest } from "../../base/digest.ts";
import type { RevertProposal } from "../../journal/port.ts";
import type { Transport } from "../http.ts";

export interface CommitStatus {
  revision: string;
  /** The branch that the commit is on. */
  branch: string;
  /** Tells this status from the commit's others. */
  context: string;
  state: "pending" | "success" | "failure" | "cancelled";
  description: string;
  url: string;
}

export interface PullRequest {
  number: number;
  branch: string;
  url: string;
}

/** Each call throws `Undelivered`. Pull requests from forks are never given: anyone can name a branch there. */
export interface ForgeApi {
  setStatus(status: CommitStatus, signal: AbortSignal): Promise<void>;
  openPullRequests(base: string, signal: AbortSignal): Promise<PullRequest[]>;
  /** Open, merged or closed. */
  findPullRequest(branch: string, base: string, signal: AbortSignal): Promise<PullRequest | undefined>;
  createPullRequest(proposal: RevertProposal, signal: AbortSignal): Promise<PullRequest>;
  closePullRequest(pull: PullRequest, comment: string, signal: AbortSignal): Promise<void>;
  /** For a forge whose app can also fetch and push: the token to do that with now. */
  gitToken?(signal?: AbortSignal): Promise<string>;
}

export interface ForgeConnection {
  /** Where its pages are, with no final slash. */
  site: string;
  /** `owner/name`, with more levels where the forge has them. */
  project: string;
  /** The token, or with `appId` the app's private key. It is read afresh for each call. */
  secret(): Promise<string>;
  username?: string;
  appId?: string;
  clock: Clock;
  transport: Transport;
}

/** A webhook's request. Header names are in lower case. */
export interface WebhookRequest {
  headers: Record<string, string | string[] | undefined>;
  body: Buffer;
}

export interface ForgeAdapter {
  /** Where it is offered as a service. */
  hosts: readonly string[];
  supportsApps?: boolean;
  /** Below the project's page, to which a commit's id or a branch's name is added. */
  paths: { commit: string; branch: string };
  connect(connection: ForgeConnection): ForgeApi;
  /** The header that names a webhook's event, and its values for a push. */
  pushEvents: { header: string; names: readonly string[] };
  isSigned(hook: WebhookRequest, secret: string): boolean;
}

export function hmac(key: string | Buffer, ...parts: (string | Buffer)[]): Buffer {
  return parts.reduce((hash, part) => hash.update(part), createHmac("sha256", key)).digest();
}

/** Takes the same time wherever the two differ, and whatever their lengths. */
export function constantTimeEquals(given: unknown, expected: string): boolean {
  return typeof given === "string" && timingSafeEqual(hmac("", given), hmac("", expected));
}

/** Within `most` characters, and still distinct. */
export function shortenName(name: string, most: number): string {
  return name.length <= most ? name : `${name.slice(0, most - 17)}-${digest(name)}`;
}

export const encodePath = (path: string): string => path.split("/").map(encodeURIComponent).join("/");
