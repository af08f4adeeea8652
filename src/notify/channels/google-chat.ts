import { escapeHtml, escapeMentions } from "../escape.ts";
import { byline, type ChannelAdapter, COLOURS } from "./adapter.ts";

const html = (text: string, maxLength: number): string =>
  escapeHtml(escapeMentions(text, maxLength)).replaceAll("\n", "<br>");
const paragraph = (text: string): object => ({ textParagraph: { text } });

/**
 * Sends a card with no message text, because only message text can mention users. Google Chat parses a card's
 * paragraphs as HTML.
 */
export const googleChat: ChannelAdapter = {
  fields: [],
  compose(message) {
    const buttons = message.links.map(({ label, url }) => ({ text: label, onClick: { openLink: { url } } }));
    const widgets = [
      paragraph(`<font color="${COLOURS[message.severity]}"><b>${html(message.title, 300)}</b></font>`),
      ...(message.text ? [paragraph(html(message.text, 3000))] : []),
      ...(buttons.length > 0 ? [{ buttonList: { buttons } }] : []),
    ];
    const card = { header: { title: byline(message) }, sections: [{ widgets }] };
    // A phone's notification cannot show a card, and shows `fallbackText` instead.
    const fallbackText = escapeMentions(message.title, 300).replaceAll("<", "‹");
    return { body: JSON.stringify({ fallbackText, cardsV2: [{ cardId: "belay", card }] }) };
  },
  rejectionReason: /"message"\s*:\s*"([^"]+)"/,
};
