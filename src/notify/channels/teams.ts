import { escapeMentions } from "../escape.ts";
import { byline, type ChannelAdapter } from "./adapter.ts";

const TONES = { info: "Good", warn: "Warning", error: "Attention" };

/** A TextBlock would read Markdown. A TextRun does not. */
const run = (text: string, style: object): object => ({
  type: "RichTextBlock",
  inlines: [{ type: "TextRun", text, ...style }],
});

/** An Adaptive Card for the workflow trigger "When a Teams webhook request is received", which takes 28 KB. */
export const teams: ChannelAdapter = {
  fields: [],
  compose(notice) {
    const lines = escapeMentions(notice.text, 3000).split("\n").filter(Boolean).slice(0, 40);
    const content = {
      $schema: "http://adaptivecards.io/schemas/adaptive-card.json",
      type: "AdaptiveCard",
      version: "1.4",
      msteams: { width: "Full" },
      body: [
        run(escapeMentions(notice.title, 300), { weight: "Bolder", size: "Medium", color: TONES[notice.severity] }),
        run(byline(notice), { isSubtle: true, size: "Small" }),
        ...lines.map((line) => run(line, {})),
      ],
      actions: notice.links.map(({ label, url }) => ({ type: "Action.OpenUrl", title: label, url })),
    };
    const attachment = { contentType: "application/vnd.microsoft.card.adaptive", contentUrl: null, content };
    return { body: JSON.stringify({ type: "message", attachments: [attachment] }) };
  },
};
