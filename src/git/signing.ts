// Signs commits and verifies their signatures, with SSH or GPG keys, by running git.
import { Problem } from "../base/problem.ts";
import type { NewCommit } from "./commits.ts";
import { runGit, runProgram, summarizeStderr, withConfig } from "./process.ts";
import { readFlagFile, readSecretText, withPrivateTempDir, writeSshKey } from "./secret-files.ts";
import type { GitConfig, SigningConfig } from "./settings.ts";

type Env = NodeJS.ProcessEnv;

/** Runs `use` with a temporary keyring that holds only these keys, and passes it the first key's fingerprint. */
function withKeyring<T>(
  keys: string | Buffer,
  flag: string,
  baseEnv: Env,
  use: (env: Env, fingerprint: string) => Promise<T>,
): Promise<T> {
  return withPrivateTempDir(async (home) => {
    const env = { ...baseEnv, GNUPGHOME: home };
    try {
      const { stdout } = await runProgram("gpg", ["--batch", "--status-fd=1", "--import"], { env, input: keys });
      const fingerprint = /^\[GNUPG:\] IMPORT_OK \d+ (\w+)/m.exec(stdout)?.[1];
      if (fingerprint) return await use(withConfig(env, [["gpg.program", "gpg"]]), fingerprint);
      throw new Problem(`the file named by ${flag} holds no GPG key`, { remedy: "Export it again.", exitCode: 2 });
    } finally {
      await runProgram("gpgconf", ["--kill", "gpg-agent"], { env }).catch(() => {});
    }
  });
}

async function commitTree(commit: NewCommit, baseEnv: Env, config: GitConfig): Promise<string> {
  const { tree, parent, author, committer, timeMs, message } = commit;
  const date = `@${Math.floor(timeMs / 1000)} +0000`;
  const env = {
    ...withConfig(baseEnv, [...config, ["i18n.commitEncoding", "UTF-8"]]),
    GIT_AUTHOR_NAME: author.name,
    GIT_AUTHOR_EMAIL: author.email,
    GIT_AUTHOR_DATE: date,
    GIT_COMMITTER_NAME: committer.name,
    GIT_COMMITTER_EMAIL: committer.email,
    GIT_COMMITTER_DATE: date,
  };
  const args = ["commit-tree", "-S", ...(parent ? ["-p", parent] : []), tree];
  const { code, stdout, stderr } = await runProgram("git", args, { env, input: message });
  if (code === 0) return stdout.trim();
  throw new Problem(`cannot sign the commit: ${summarizeStderr(stderr)}`, {
    remedy:
      config.length > 0
        ? "--signing-key-file needs a private key with no passphrase."
        : "Check that git commit -S works.",
    exitCode: 2,
  });
}

/** Writes a signed commit. `env` must have GIT_DIR set to the clone. */
export async function signCommit(commit: NewCommit, { keyFile }: SigningConfig, env: Env): Promise<string> {
  if (!keyFile) return commitTree(commit, env, []);
  const key = await readSecretText(keyFile, "--signing-key-file");
  const signWith = (format: string, id: string, signingEnv: Env): Promise<string> =>
    commitTree(commit, signingEnv, [
      ["gpg.format", format],
      ["gpg.ssh.program", "ssh-keygen"],
      ["user.signingKey", id],
    ]);
  if (key.includes("BEGIN PGP")) {
    return withKeyring(key, "--signing-key-file", env, (keyring, id) => signWith("openpgp", id, keyring));
  }
  return withPrivateTempDir(async (dir) => signWith("ssh", await writeSshKey(dir, key), env));
}

/** Returns the signer if the signature's status, as git's `%G?` prints it, is one of `accepted`. */
async function verify(revision: string, env: Env, accepted: string[]): Promise<string | undefined> {
  const output = await runGit(["log", "-1", "--no-show-signature", "--format=%G?%n%GS", revision], { env });
  const [status = "", signer] = output.split("\n");
  return accepted.includes(status) && signer ? signer : undefined;
}

/** `SSH` or `PGP`, from the first line of the commit's first signature header. */
async function signatureFormatOf(revision: string, env: Env): Promise<string | undefined> {
  const [headers = ""] = (await runGit(["cat-file", "commit", revision], { env })).split("\n\n", 1);
  const header = headers.split("\n").find((line) => line.startsWith("gpgsig "));
  return /^gpgsig -----BEGIN (SSH|PGP) SIGNATURE-----$/.exec(header ?? "")?.[1];
}

/** Returns who signed the commit. Only keys in the configured files count, never those in the user's own keyring. */
export async function verifySigner(revision: string, signing: SigningConfig, env: Env): Promise<string | undefined> {
  const { allowedSignersFile, allowedGpgKeysFile } = signing;
  if (!allowedSignersFile && !allowedGpgKeysFile) return undefined;
  const signature = await signatureFormatOf(revision, env);
  if (signature === "SSH" && allowedSignersFile) {
    await readFlagFile(allowedSignersFile, "--allowed-signers-file");
    const config: GitConfig = [
      ["gpg.ssh.program", "ssh-keygen"],
      ["gpg.ssh.allowedSignersFile", allowedSignersFile],
    ];
    // For SSH, status `U` means a valid signature by a key that is not in the file, so it is not accepted.
    return verify(revision, withConfig(env, config), ["G"]);
  }
  if (signature === "PGP" && allowedGpgKeysFile) {
    const keys = await readFlagFile(allowedGpgKeysFile, "--allowed-gpg-keys-file");
    // For GPG, status `U` means a key that nobody has certified. It is accepted, since the keyring has only allowed
    // keys.
    return withKeyring(keys, "--allowed-gpg-keys-file", env, (keyring) => verify(revision, keyring, ["G", "U"]));
  }
  return undefined;
}
