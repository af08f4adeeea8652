import type { ChannelAdapter } from "./adapter.ts";
import { discord } from "./discord.ts";
import { googleChat } from "./google-chat.ts";
import { rocketChat } from "./rocket-chat.ts";
import { slack } from "./slack.ts";
import { teams } from "./teams.ts";
import { webhook } from "./webhook.ts";

/** Channel adapters, keyed by an AlertChannel's `type`. */
export const CHANNELS: ReadonlyMap<string, ChannelAdapter> = new Map([
  ["slack", slack],
  ["discord", discord],
  ["teams", teams],
  ["rocket-chat", rocketChat],
  ["google-chat", googleChat],
  ["webhook", webhook],
]);
