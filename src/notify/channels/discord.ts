import { codeBlock, escapeLine } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

/** An embed's title holds 256 characters, its description 4,096, and all its parts 6,000. */
export const discord: ChannelAdapter = {
  fields: ["username"],
  compose(notice, { username }) {
    const embed = {
      title: escapeLine(notice.title, 256),
      description: notice.text ? codeBlock(notice.text, 3500) : undefined,
      color: Number.parseInt(COLOURS[notice.severity].slice(1), 16),
      fields: notice.links.map(({ label, url }) => ({ name: label, value: url, inline: false })),
      footer: { text: byline(notice) },
      timestamp: notice.at,
    };
    return { body: JSON.stringify({ username, embeds: [embed], allowed_mentions: { parse: [] } }) };
  },
};
