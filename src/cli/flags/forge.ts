// Flags for the forge: the service, such as GitHub or GitLab, that hosts the repository.
import { resolve } from "node:path";
import type { Clock } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import { readFlagFile, readSecretText } from "../../git/secret-files.ts";
import { projectOf, redactUrl } from "../../git/url.ts";
import { parseHttpUrl } from "../../notify/channels/validation.ts";
import type { Forge } from "../../notify/forge-reporter.ts";
import { FORGES } from "../../notify/forges/registry.ts";
import { httpTransport, type Transport } from "../../notify/http.ts";
import { adapterFor, linksTo } from "../../notify/links.ts";
import type { Flag } from "../command.ts";

export const FORGE_FLAGS: readonly Flag[] = [
  {
    flag: "--forge <kind>",
    description: "the git hosting service, for commit statuses and pull requests",
    choices: [...FORGES.keys()],
  },
  { flag: "--forge-url <url>", description: "the forge's base URL (default: the host of --repo)" },
  { flag: "--forge-project <path>", description: "the repository's owner/name (default: from --repo)" },
  { flag: "--forge-token-file <file>", description: "a token for the forge's API (default: --git-token-file)" },
  { flag: "--forge-username <name>", description: "the token's user name, if the forge needs one" },
  { flag: "--forge-app-id <id>", description: "authenticate as this app instead of with a token" },
  { flag: "--forge-app-key-file <file>", description: "the app's private key" },
  { flag: "--forge-proxy <url>", description: "an HTTP proxy for the forge's API" },
];

export interface ForgeOptions {
  forge?: string;
  forgeUrl?: string;
  forgeProject?: string;
  forgeTokenFile?: string;
  forgeUsername?: string;
  forgeAppId?: string;
  forgeAppKeyFile?: string;
  forgeProxy?: string;
  gitTokenFile?: string;
  gitCaFile?: string;
}

const usage = (message: string, remedy: string): Problem => new Problem(message, { remedy, exitCode: 2 });

function locateProject({ forgeUrl, forgeProject }: ForgeOptions, url: string): { site: string; project: string } {
  const found = projectOf(url);
  const given = parseHttpUrl(forgeUrl ?? found?.site ?? "");
  if (!given && forgeUrl) throw usage("--forge-url is not a URL", "Begin it with https://.");
  // If the forge is served under a path prefix, its HTTP remotes have that prefix before the project.
  const folder = given?.pathname.replace(/^\/|\/$/g, "");
  const project =
    forgeProject ??
    (folder && found?.project.startsWith(`${folder}/`) ? found.project.slice(folder.length + 1) : found?.project);
  if (!given || !project || !/^[^/]+(\/[^/]+)+$/.test(project)) {
    throw usage(`${redactUrl(url)} does not name a project on a forge`, "Give --forge-url and --forge-project.");
  }
  return { site: `${given.origin}${folder ? `/${folder}` : ""}`, project };
}

function secretFile({
  forgeAppId,
  forgeAppKeyFile,
  forgeTokenFile,
  gitTokenFile,
}: ForgeOptions): [file: string, flag: string] {
  if (forgeAppId && forgeAppKeyFile) return [forgeAppKeyFile, "--forge-app-key-file"];
  if (forgeAppId || forgeAppKeyFile)
    throw usage("--forge-app-id and --forge-app-key-file must be used together", "Give both.");
  if (forgeTokenFile) return [forgeTokenFile, "--forge-token-file"];
  if (gitTokenFile) return [gitTokenFile, "--git-token-file"];
  throw usage("the forge needs a token", "Give --forge-token-file.");
}

/** Returns undefined if no forge flag is set. Validates the flags and their files, but does not contact the forge. */
export async function createForge(
  options: ForgeOptions,
  { url, cwd, clock }: { url: string; cwd: string; clock: Clock },
): Promise<Forge | undefined> {
  const { forge: kind, forgeAppId: appId, forgeUsername: username, forgeProxy: proxy, gitCaFile } = options;
  const { forgeUrl, forgeProject, forgeTokenFile, forgeAppKeyFile } = options;
  if (![kind, forgeUrl, forgeProject, forgeTokenFile, appId, forgeAppKeyFile].some(Boolean)) return undefined;
  const { site, project } = locateProject(options, url);
  const adapter = adapterFor(site, kind);
  if (!adapter)
    throw usage(
      `cannot tell which kind of forge runs at ${site}`,
      `Give --forge, one of ${[...FORGES.keys()].join(", ")}.`,
    );
  if (appId && !adapter.supportsApps)
    throw usage(`the forge at ${site} does not support app authentication`, "Give --forge-token-file instead.");
  if (proxy && !parseHttpUrl(proxy)) throw usage("--forge-proxy is not a URL", "Begin it with http://.");
  const [file, flag] = secretFile(options);
  const secret = (): Promise<string> => readSecretText(resolve(cwd, file), flag);
  await secret();
  const send = httpTransport(clock);
  const transport: Transport = async (post, signal) => {
    const ca = gitCaFile ? await readFlagFile(resolve(cwd, gitCaFile), "--git-ca-file") : undefined;
    return send({ ...post, proxy, ca }, signal);
  };
  return {
    api: adapter.connect({ site, project, secret, username, appId, clock, transport }),
    links: linksTo(adapter, site, project),
  };
}
