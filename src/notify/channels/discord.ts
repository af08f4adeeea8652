import { codeBlock, escapeLine } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

/** Discord limits an embed's title to 256 characters, its description to 4,096, and the whole embed to 6,000. */
export const discord: ChannelAdapter = {
  fields: ["username"],
  compose(message, { username }) {
    const embed = {
      title: escapeLine(message.title, 256),
      description: message.text ? codeBlock(message.text, 3500) : undefined,
      color: Number.parseInt(COLOURS[message.severity].slice(1), 16),
      fields: message.links.map(({ label, url }) => ({ name: label, value: url, inline: false })),
      footer: { text: byline(message) },
      timestamp: message.at,
    };
    const body = JSON.stringify({ username, embeds: [embed], allowed_mentions: { parse: [] } });
    // Without `wait`, Discord reports success for a message that it fails to save.
    return { body, query: { wait: "true" } };
  },
  rejectionReason: /"message"\s*:\s*"([^"]+)"/,
};
