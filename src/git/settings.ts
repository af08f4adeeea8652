import type { Person } from "./port.ts";

/** Secrets are given as file paths. Each file is read on every use, so that a rotated secret takes effect. */
export interface GitCredentials {
  username?: string;
  tokenFile?: string;
  /** Replaces `tokenFile` when tokens are issued on demand, as for a GitHub App. */
  issueToken?(): Promise<string>;
  sshKeyFile?: string;
  knownHostsFile?: string;
  caFile?: string;
}

export interface SigningConfig {
  /** An SSH private key or an armored GPG secret key, with no passphrase. */
  keyFile?: string;
  /** Signs with the key in the user's git configuration. This is for commits that a user makes with the CLI. */
  useGitConfig?: boolean;
  /** In the format of `ssh-keygen`'s ALLOWED SIGNERS. */
  allowedSignersFile?: string;
  /** Exported GPG public keys. */
  allowedGpgKeysFile?: string;
}

/** Git configuration, in order. It reaches git through the environment, so it may hold secrets. */
export type GitConfig = readonly (readonly [key: string, value: string])[];

export const DEFAULT_IDENTITY: Person = { name: "Belay", email: "belay@localhost" };
export const DEFAULT_GIT_TIMEOUT = "2m";
