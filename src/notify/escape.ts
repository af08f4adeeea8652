// Alerts and pull requests carry text from commits, pods and hooks. None of it may call on anyone or become markup.
import { clip, oneLine } from "../journal/message.ts";

const ZERO_WIDTH_SPACE = "\u200b";

/** Keeps line ends, and breaks what a service could take for a mention. An address or a digest stays whole. */
export function escapeMentions(text: string, most: number): string {
  const plain = text.split("\n").map(oneLine).join("\n");
  return clip(plain.replace(/(?<![A-Za-z0-9])@|@(?=(everyone|here|channel|all)\b)/gi, `@${ZERO_WIDTH_SPACE}`), most);
}

export function escapeHtml(text: string): string {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** A Markdown code block that the text cannot end. No line begins with a slash, which some forges take for a command. */
export function codeBlock(text: string, most: number): string {
  const fence = "```";
  return `${fence}\n${escapeMentions(text.replaceAll("`", "'").replace(/^\//gm, " /"), most - 2 * (fence.length + 1))}\n${fence}`;
}

/** One line in which Markdown can make no link, image or tag. */
export function escapeLine(text: string, most: number): string {
  return escapeMentions(oneLine(text).replace(/\](?=[([])|<|:(?=\/\/)/g, `$&${ZERO_WIDTH_SPACE}`), most);
}
