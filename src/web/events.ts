import type { StreamEvents } from "../server/replies.ts";

export type StreamEvent = {
  [Name in keyof StreamEvents]: { name: Name; data: StreamEvents[Name] };
}[keyof StreamEvents];

/**
 * Returns a parser for server-sent events that accepts chunks of any size. EventSource is not used because it cannot
 * send an Authorization header.
 */
export function eventReader(): (chunk: string) => StreamEvent[] {
  let rest = "";
  return (chunk) => {
    const blocks = (rest + chunk).split("\n\n");
    rest = blocks.pop() ?? "";
    return blocks.flatMap((block) => {
      const [, name, data] = /^event: (\w+)\ndata: (.*)$/s.exec(block) ?? [];
      return name && data ? [{ name, data: JSON.parse(data) } as StreamEvent] : [];
    });
  };
}
