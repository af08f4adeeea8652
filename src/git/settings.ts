import type { Person } from "./port.ts";

/** Paths, never values: each file is read when it is used, so that a rotated one takes effect. */
export interface GitCredentials {
  username?: string;
  tokenFile?: string;
  /** Stands in for `tokenFile`, where tokens are issued as they are needed. */
  issueToken?(): Promise<string>;
  sshKeyFile?: string;
  knownHostsFile?: string;
  caFile?: string;
}

export interface SigningConfig {
  /** An SSH private key or an armored GPG secret key, with no passphrase. */
  keyFile?: string;
  /** Signs as git's own configuration says, for a person's commits. */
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
