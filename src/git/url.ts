import { Problem } from "../base/problem.ts";

/** A repository's location. Any user name and password for HTTP have been moved from `url` to `login`. */
export interface GitAddress {
  url: string;
  /** `https://host:port`, for a remote over HTTP. */
  origin?: string;
  login?: { username: string; password: string };
}

const WITH_SCHEME = /^[a-z][a-z0-9+.-]*:\/\//i;
const SCP_LIKE = /^(?:[^@/:]+@)?(\[[^\]/]+\]|[^@/:]{2,}):(?!\/\/)(.*)$/;
const SCHEMES = ["https:", "http:", "ssh:", "git:", "file:"];

/** A URL that is safe to show. For HTTP the user name is removed too, since forges accept a token as the user name. */
export function redactUrl(url: string): string {
  if (!WITH_SCHEME.test(url)) return url;
  const user = /^ssh:/i.test(url) ? /^([^/]+\/\/[^:@/]+)(?::.*)?(@)/s : /^([^/]+\/\/).*@()/s;
  return url.replace(user, "$1$2").replace(/[?#].*/s, "");
}

export function isLocalPath(url: string): boolean {
  return !WITH_SCHEME.test(url) && !SCP_LIKE.test(url);
}

function invalidUrl(url: string): Problem {
  return new Problem(`${JSON.stringify(redactUrl(url))} is not a git URL`, {
    remedy: "Give https://host/path, ssh://user@host/path, user@host:path or a folder.",
    exitCode: 2,
  });
}

export function parseGitUrl(text: string): GitAddress {
  // Git would read a leading dash as an option, and `name::` as a program to run.
  if (text === "" || /^-|^[\w+.-]+::|\p{Cc}/u.test(text)) throw invalidUrl(text);
  if (!WITH_SCHEME.test(text)) return { url: text };
  if (!URL.canParse(text)) throw invalidUrl(text);
  const url = new URL(text);
  if (!SCHEMES.includes(url.protocol) || url.search || url.hash) throw invalidUrl(text);
  if (!url.protocol.startsWith("http")) return { url: url.password ? redactUrl(text) : text };
  const decode = (part: string): string =>
    new URLSearchParams(`v=${part.replace(/[+&]/g, encodeURIComponent)}`).get("v") ?? "";
  const login =
    url.username || url.password ? { username: decode(url.username), password: decode(url.password) } : undefined;
  return { url: url.origin + url.pathname, origin: url.origin, login };
}

/** The site and project that a remote's URL names. An SSH remote's site is taken to be HTTPS on the same host. */
export function projectOf(text: string): { site: string; project: string } | undefined {
  const trim = (path: string): string => path.replace(/^\/+|(\.git)?\/*$/g, "");
  if (!WITH_SCHEME.test(text)) {
    const [, host, path = ""] = SCP_LIKE.exec(text) ?? [];
    return host ? { site: `https://${host}`, project: trim(path) } : undefined;
  }
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.hostname) return undefined;
  return {
    site: url.protocol.startsWith("http") ? url.origin : `https://${url.hostname}`,
    project: trim(url.pathname),
  };
}

/** Applies the rules of `git check-ref-format`. Git cannot mistake a valid name for an option or a pattern. */
export function validateBranchName(branch: string): void {
  if (/^$|^[-/]|^@$|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[./]$/u.test(branch)) {
    throw new Problem(`${JSON.stringify(branch)} cannot be the name of a branch`, {
      remedy: "Use letters, digits, dashes and single slashes.",
      exitCode: 2,
    });
  }
}
