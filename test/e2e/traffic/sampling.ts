import type { Reply } from "../harness/service-proxy.ts";

/** Sends `count` requests, and counts the replies by version. */
export async function countReplies(count: number, send: () => Promise<Reply>): Promise<Record<string, number>> {
  const versions: Record<string, number> = {};
  for (let sent = 0; sent < count; sent += 20) {
    const replies = await Promise.all(Array.from({ length: 20 }, send));
    for (const { version, body } of replies) versions[version ?? body] = (versions[version ?? body] ?? 0) + 1;
  }
  return versions;
}

/** Whether a count is within four standard deviations of its expected share. */
export const near = (count: number, percent: number) => (seen: number) =>
  Math.abs(seen - (count * percent) / 100) <= 4 * Math.sqrt(count * (percent / 100) * (1 - percent / 100));

export const cookieOf = ({ headers }: Reply) => headers["set-cookie"]?.[0]?.split(";")[0] ?? "";
