import { codeBlock, escapeLine } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

/**
 * Posts to a Rocket.Chat incoming integration that has no script. The server answers 400 to `channel` unless the
 * integration may override its channel, and to `alias` unless its user has the permission `message-impersonate`.
 */
export const rocketChat: ChannelAdapter = {
  fields: ["channel", "username"],
  compose(message, { channel, username }) {
    const attachment = {
      title: byline(message),
      color: COLOURS[message.severity],
      text: message.text ? codeBlock(message.text, 3000) : undefined,
      fields: message.links.map(({ label, url }) => ({ title: label, value: url, short: false })),
    };
    const body = {
      channel,
      alias: username,
      text: escapeLine(message.title, 300),
      parseUrls: false,
      attachments: [attachment],
    };
    return { body: JSON.stringify(body) };
  },
  rejectionReason: /"error"\s*:\s*"([^"]+)"/,
};
