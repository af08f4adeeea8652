import { escapeHtml, escapeMentions } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

const MAX_SECTION_LENGTH = 3000;

/** Slack reads no markup in a `plain_text` object. */
const plain = (text: string): object => ({
  type: "plain_text",
  text: escapeMentions(text, MAX_SECTION_LENGTH),
  emoji: false,
});

/** An incoming webhook, or with a token, `chat.postMessage`. */
export const slack: ChannelAdapter = {
  fields: ["channel", "username"],
  compose(notice, { channel, username }, token) {
    const links = notice.links.map(({ label, url }) => ({
      type: "mrkdwn",
      text: `<${escapeHtml(url).replaceAll("|", "%7C")}|${label}>`,
    }));
    const blocks = [
      ...(notice.text ? [{ type: "section", text: plain(notice.text) }] : []),
      { type: "context", elements: [plain(byline(notice)), ...links] },
    ];
    const body = {
      channel,
      username,
      text: escapeHtml(escapeMentions(notice.title, 300)),
      mrkdwn: false,
      unfurl_links: false,
      attachments: [{ color: COLOURS[notice.severity], blocks }],
    };
    return { body: JSON.stringify(body), headers: token ? { authorization: `Bearer ${token}` } : undefined };
  },
  failureIn: (body) =>
    /"ok"\s*:\s*false/.test(body) ? (/"error"\s*:\s*"(\w{1,60})"/.exec(body)?.[1] ?? "not ok") : undefined,
};
