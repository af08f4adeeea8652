import type { StreamEvents } from "../server/replies.ts";

export type StreamEvent = {
  [Name in keyof StreamEvents]: { name: Name; data: StreamEvents[Name] };
}[keyof StreamEvents];

/** Reads Belay's server-sent events from pieces of any size. EventSource will not do: it cannot send a token. */
export function eventReader(): (piece: string) => StreamEvent[] {
  let rest = "";
  return (piece) => {
    const blocks = (rest + piece).split("\n\n");
    rest = blocks.pop() ?? "";
    return blocks.flatMap((block) => {
      const [, name, data] = /^event: (\w+)\ndata: (.*)$/s.exec(block) ?? [];
      return name && data ? [{ name, data: JSON.parse(data) } as StreamEvent] : [];
    });
  };
}
