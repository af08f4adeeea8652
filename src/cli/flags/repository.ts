import { resolve } from "node:path";
import { toMs } from "../../base/duration.ts";
import { Problem } from "../../base/problem.ts";
import type { Person } from "../../git/port.ts";
import { DEFAULT_GIT_TIMEOUT, DEFAULT_IDENTITY, type GitCredentials, type SigningConfig } from "../../git/settings.ts";
import type { Flag } from "../command.ts";

/** Flags for connecting to the git remote. */
export const ACCESS_FLAGS: readonly Flag[] = [
  { flag: "--git-token-file <file>", description: "a token or password for an HTTPS remote" },
  { flag: "--git-username <name>", description: "the token's user name" },
  { flag: "--git-ca-file <file>", description: "the certificate authorities to trust for an HTTPS remote" },
  { flag: "--ssh-key-file <file>", description: "a private key for an SSH remote" },
  { flag: "--known-hosts-file <file>", description: "the host keys to trust for an SSH remote" },
  {
    flag: "--git-timeout <duration>",
    description: "the time limit for one fetch or push",
    default: DEFAULT_GIT_TIMEOUT,
  },
];

export const SIGNING_KEY_FLAG: Flag = {
  flag: "--signing-key-file <file>",
  description: "an SSH or GPG private key to sign commits with",
};

export const REPOSITORY_FLAGS: readonly Flag[] = [
  ...ACCESS_FLAGS,
  {
    flag: "--git-author-name <name>",
    description: "the author name of Belay's commits",
    default: DEFAULT_IDENTITY.name,
  },
  {
    flag: "--git-author-email <address>",
    description: "the author email of Belay's commits",
    default: DEFAULT_IDENTITY.email,
  },
  SIGNING_KEY_FLAG,
  { flag: "--allowed-signers-file <file>", description: "the SSH keys whose signatures are accepted" },
  { flag: "--allowed-gpg-keys-file <file>", description: "the GPG keys whose signatures are accepted" },
  {
    flag: "--require-signed <what>",
    description: "what must be signed by an allowed key (default: all, if allowed keys are given)",
    choices: ["all", "commits", "commands"],
  },
];

export const SKIP_MARKER_FLAG: Flag = {
  flag: "--skip-marker <text>",
  description: 'text in Belay\'s commit messages that makes CI skip them, or "none"',
  default: "[skip ci]",
};

export interface GitFlagOptions {
  gitTokenFile?: string;
  gitUsername?: string;
  gitCaFile?: string;
  sshKeyFile?: string;
  knownHostsFile?: string;
  gitTimeout?: string;
  gitAuthorName?: string;
  gitAuthorEmail?: string;
  signingKeyFile?: string;
  allowedSignersFile?: string;
  allowedGpgKeysFile?: string;
  requireSigned?: "all" | "commits" | "commands";
}

export interface RepositorySettings {
  credentials: GitCredentials;
  signing: SigningConfig;
  identity: Person;
  timeoutMs: number;
  requireSigned: { commits: boolean; commands: boolean };
}

function signatureRequirement(options: GitFlagOptions): RepositorySettings["requireSigned"] {
  const hasKeys = Boolean(options.allowedSignersFile || options.allowedGpgKeysFile);
  if (options.requireSigned && !hasKeys) {
    throw new Problem("--require-signed is set, but no allowed keys are given", {
      remedy: "Add --allowed-signers-file or --allowed-gpg-keys-file.",
      exitCode: 2,
    });
  }
  const commits = hasKeys && options.requireSigned !== "commands";
  if (commits && !options.signingKeyFile) {
    throw new Problem("commits must be signed, so Belay would reject its own unsigned reverts", {
      remedy: "Add --signing-key-file and allow its key, or use --require-signed commands.",
      exitCode: 2,
    });
  }
  return { commits, commands: hasKeys && options.requireSigned !== "commits" };
}

export function repositorySettings(options: GitFlagOptions, cwd: string): RepositorySettings {
  const path = (file: string | undefined): string | undefined => file && resolve(cwd, file);
  const timeoutMs = toMs(options.gitTimeout ?? DEFAULT_GIT_TIMEOUT);
  if (timeoutMs === 0) throw new Problem("--git-timeout is 0", { remedy: "Give a duration, such as 2m.", exitCode: 2 });
  return {
    credentials: {
      username: options.gitUsername,
      tokenFile: path(options.gitTokenFile),
      caFile: path(options.gitCaFile),
      sshKeyFile: path(options.sshKeyFile),
      knownHostsFile: path(options.knownHostsFile),
    },
    signing: {
      keyFile: path(options.signingKeyFile),
      allowedSignersFile: path(options.allowedSignersFile),
      allowedGpgKeysFile: path(options.allowedGpgKeysFile),
    },
    identity: {
      name: options.gitAuthorName || DEFAULT_IDENTITY.name,
      email: options.gitAuthorEmail || DEFAULT_IDENTITY.email,
    },
    timeoutMs,
    requireSigned: signatureRequirement(options),
  };
}
