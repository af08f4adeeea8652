import { codeBlock, escapeLine } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

/** An incoming integration with no script. */
export const rocketChat: ChannelAdapter = {
  fields: ["channel", "username"],
  compose(notice, { channel, username }) {
    const attachment = {
      title: byline(notice),
      color: COLOURS[notice.severity],
      text: notice.text ? codeBlock(notice.text, 3000) : undefined,
      fields: notice.links.map(({ label, url }) => ({ title: label, value: url, short: false })),
    };
    const body = {
      channel,
      alias: username,
      text: escapeLine(notice.title, 300),
      parseUrls: false,
      attachments: [attachment],
    };
    return { body: JSON.stringify(body) };
  },
};
