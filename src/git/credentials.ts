// Passes HTTP and SSH credentials to a git command through its environment.
import { withConfig } from "./process.ts";
import { readFlagFile, readSecretText, withPrivateTempDir, writeSshKey } from "./secret-files.ts";
import type { GitCredentials } from "./settings.ts";
import type { GitAddress } from "./url.ts";

export interface GitAuth {
  env: NodeJS.ProcessEnv;
  /** Values that must be redacted from git's output. */
  secrets: string[];
}

/**
 * A credential helper is tied to the remote's origin, whereas git would send an extra header on after a redirect.
 * `printf` is built into the shell, so the values appear on no command line.
 */
const CREDENTIAL_HELPER = `!f() { test "$1" = get && printf 'username=%s\\npassword=%s\\n' "$BELAY_LOGIN" "$BELAY_PASSWORD"; }; f`;

const shellQuote = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;
/** Quotes a path for an SSH option, whose value SSH would split at spaces and in which it expands `%`. */
const sshPath = (path: string): string => `"${path.replaceAll("%", "%%").replace(/["\\]/g, "\\$&")}"`;

async function httpAuth(
  address: GitAddress,
  credentials: GitCredentials,
  baseEnv: NodeJS.ProcessEnv,
): Promise<GitAuth> {
  const { tokenFile, caFile, username } = credentials;
  let env = baseEnv;
  if (caFile) {
    await readFlagFile(caFile, "--git-ca-file");
    env = { ...env, GIT_SSL_CAINFO: caFile };
  }
  const token = tokenFile ? await readSecretText(tokenFile, "--git-token-file") : await credentials.issueToken?.();
  const login = token
    ? { username: username ?? address.login?.username ?? "x-access-token", password: token }
    : address.login;
  if (!login) return { env, secrets: [] };
  env = { ...env, BELAY_LOGIN: login.username, BELAY_PASSWORD: login.password };
  return {
    // The empty value drops the user's own helpers, which would store the token.
    env: withConfig(env, [
      ["credential.helper", ""],
      [`credential.${address.origin}.helper`, CREDENTIAL_HELPER],
    ]),
    secrets: [login.password || login.username, Buffer.from(`${login.username}:${login.password}`).toString("base64")],
  };
}

function sshCommand(key: string | undefined, knownHosts: string | undefined): string {
  const options = ["BatchMode=yes", "StrictHostKeyChecking=yes", "ConnectTimeout=30", "ServerAliveInterval=15"];
  if (key) options.push("IdentitiesOnly=yes", "IdentityAgent=none", `IdentityFile=${sshPath(key)}`);
  if (knownHosts) {
    options.push(`UserKnownHostsFile=${sshPath(knownHosts)}`, "GlobalKnownHostsFile=none", "UpdateHostKeys=no");
  }
  return ["ssh", ...options.map((option) => `-o ${shellQuote(option)}`)].join(" ");
}

/** Reads the credential files for one git command. If none are configured, git uses the user's own credentials. */
export async function withGitAuth<T>(
  address: GitAddress,
  credentials: GitCredentials,
  env: NodeJS.ProcessEnv,
  use: (auth: GitAuth) => Promise<T>,
): Promise<T> {
  if (address.origin) return use(await httpAuth(address, credentials, env));
  const { sshKeyFile, knownHostsFile } = credentials;
  if (!sshKeyFile && !knownHostsFile) return use({ env, secrets: [] });
  if (knownHostsFile) await readFlagFile(knownHostsFile, "--known-hosts-file");
  return withPrivateTempDir(async (dir) => {
    const key = sshKeyFile && (await writeSshKey(dir, await readSecretText(sshKeyFile, "--ssh-key-file")));
    return use({
      env: { ...env, GIT_SSH_COMMAND: sshCommand(key, knownHostsFile), GIT_SSH_VARIANT: "ssh" },
      secrets: [],
    });
  });
}
