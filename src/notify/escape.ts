// Alerts and pull requests carry text from commits, pods and hooks. These functions stop that text from mentioning
// users or being rendered as markup.
import { clip, oneLine } from "../journal/message.ts";

const ZERO_WIDTH_SPACE = "\u200b";

/**
 * Breaks @mentions with a zero-width space, and keeps line breaks. Email addresses and image digests are left intact.
 */
export function escapeMentions(text: string, maxLength: number): string {
  const plain = text.split("\n").map(oneLine).join("\n");
  return clip(
    plain.replace(/(?<![A-Za-z0-9])@|@(?=(everyone|here|channel|all)\b)/gi, `@${ZERO_WIDTH_SPACE}`),
    maxLength,
  );
}

export function escapeHtml(text: string): string {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/**
 * Wraps text in a Markdown code block that the text cannot close. A leading slash is indented, because some forges run
 * such a line as a command.
 */
export function codeBlock(text: string, maxLength: number): string {
  const fence = "```";
  return `${fence}\n${escapeMentions(text.replaceAll("`", "'").replace(/^\//gm, " /"), maxLength - 2 * (fence.length + 1))}\n${fence}`;
}

/** Makes the text one line, with no mentions and nothing that Markdown would render as a link, image or tag. */
export function escapeLine(text: string, maxLength: number): string {
  return escapeMentions(oneLine(text).replace(/\](?=[([])|<|:(?=\/\/)/g, `$&${ZERO_WIDTH_SPACE}`), maxLength);
}
