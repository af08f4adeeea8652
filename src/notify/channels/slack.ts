import { escapeHtml, escapeMentions } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

const MAX_SECTION_LENGTH = 3000;

/** Slack does not parse markup in a `plain_text` object. */
const plain = (text: string): object => ({
  type: "plain_text",
  text: escapeMentions(text, MAX_SECTION_LENGTH),
  emoji: false,
});

/** Posts to an incoming webhook or, when the Secret has a token, to `chat.postMessage`. */
export const slack: ChannelAdapter = {
  fields: ["channel", "username"],
  compose(message, { channel, username }, token) {
    const links = message.links.map(({ label, url }) => ({
      type: "mrkdwn",
      text: `<${escapeHtml(url).replaceAll("|", "%7C")}|${label}>`,
    }));
    const blocks = [
      ...(message.text ? [{ type: "section", text: plain(message.text) }] : []),
      { type: "context", elements: [plain(byline(message)), ...links] },
    ];
    const body = {
      channel,
      username,
      text: escapeHtml(escapeMentions(message.title, 300)),
      mrkdwn: false,
      unfurl_links: false,
      attachments: [{ color: COLOURS[message.severity], blocks }],
    };
    return { body: JSON.stringify(body), headers: token ? { authorization: `Bearer ${token}` } : undefined };
  },
  failureIn: (body) =>
    /"ok"\s*:\s*false/.test(body) ? (/"error"\s*:\s*"(\w{1,60})"/.exec(body)?.[1] ?? "not ok") : undefined,
  // The last two mean that the workspace is being moved into an organisation.
  temporaryFailures:
    /^(rate_?limited|internal_error|fatal_error|service_unavailable|request_timeout|org_login_required|team_added_to_org)$/,
  // An incoming webhook answers with one word, such as `channel_is_archived`.
  rejectionReason: /^(\w+)$/,
};
