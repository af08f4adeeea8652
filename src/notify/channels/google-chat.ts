import { escapeHtml, escapeMentions } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

const html = (text: string, most: number): string => escapeHtml(escapeMentions(text, most)).replaceAll("\n", "<br>");
const paragraph = (text: string): object => ({ textParagraph: { text } });

/** A card alone, since only a message's own text can mention. A paragraph is read as HTML. */
export const googleChat: ChannelAdapter = {
  fields: [],
  compose(notice) {
    const buttons = notice.links.map(({ label, url }) => ({ text: label, onClick: { openLink: { url } } }));
    const widgets = [
      paragraph(`<font color="${COLOURS[notice.severity]}"><b>${html(notice.title, 300)}</b></font>`),
      ...(notice.text ? [paragraph(html(notice.text, 3000))] : []),
      ...(buttons.length > 0 ? [{ buttonList: { buttons } }] : []),
    ];
    const card = { header: { title: byline(notice) }, sections: [{ widgets }] };
    return { body: JSON.stringify({ cardsV2: [{ cardId: "belay", card }] }) };
  },
};
