import { Problem } from "../base/problem.ts";

export interface ListenAddress {
  host: string;
  port: number;
}

/** Parses `--listen`: `host:port`, `[v6]:port`, or `:port` for every interface. */
export function parseListen(text: string): ListenAddress {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(text) ?? [];
  if (port === undefined || Number(port) > 65_535) {
    throw new Problem(`--listen is ${JSON.stringify(text)}`, {
      remedy: "Give host:port, such as 127.0.0.1:8080, or :8080 for every interface.",
      exitCode: 2,
    });
  }
  return { host: bracketed ?? plain ?? "", port: Number(port) };
}

/** True only for `localhost` and literal loopback addresses, which DNS cannot point elsewhere. */
export function isLoopback(host: string): boolean {
  return /^(localhost|127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(host);
}

/** Validates an HTTP URL that has no credentials or query, and returns it without a trailing slash. */
export function parseBaseUrl(flag: string, given: string): string {
  // The Helm chart cannot know whether a pod's address is IPv4 or IPv6, so it brackets both. IPv4 must not be
  // bracketed.
  const text = given.replace(/\/\/\[([\d.]+)\]/, "//$1");
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password || url.search || url.hash) {
    throw new Problem(`${flag} is not a plain HTTP URL`, {
      remedy: "Give one such as http://belay.belay-system:8080, with no credentials or query.",
      exitCode: 2,
    });
  }
  return url.href.replace(/\/+$/, "");
}
