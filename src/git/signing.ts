import { Problem } from "../base/problem.ts";
import type { NewCommit, StoredCommit } from "./objects.ts";
import { runGit, runProgram, summarizeStderr, withConfig } from "./process.ts";
import { readFlagFile, readSecretText, withPrivateTempDir, writeSshKey } from "./secret-files.ts";
import type { GitConfig, SigningConfig } from "./settings.ts";

type Env = NodeJS.ProcessEnv;

/** Lends a keyring that holds these keys and no others, with their fingerprints. */
function withKeyring<T>(
  keys: string | Buffer,
  flag: string,
  ambient: Env,
  use: (env: Env, first: string) => Promise<T>,
): Promise<T> {
  return withPrivateTempDir(async (home) => {
    const env = { ...ambient, GNUPGHOME: home };
    try {
      const { stdout } = await runProgram("gpg", ["--batch", "--status-fd=1", "--import"], { env, input: keys });
      const first = /^\[GNUPG:\] IMPORT_OK \d+ (\w+)/m.exec(stdout)?.[1];
      if (first) return await use(withConfig(env, [["gpg.program", "gpg"]]), first);
      throw new Problem(`the file named by ${flag} holds no GPG key`, { remedy: "Export it again.", exitCode: 2 });
    } finally {
      await runProgram("gpgconf", ["--kill", "gpg-agent"], { env }).catch(() => {});
    }
  });
}

async function commitTree(commit: NewCommit, ambient: Env, config: GitConfig): Promise<string> {
  const { tree, parent, author, committer, timeMs, message } = commit;
  const date = `@${Math.floor(timeMs / 1000)} +0000`;
  const env = {
    ...withConfig(ambient, [...config, ["i18n.commitEncoding", "UTF-8"]]),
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

/** Writes a signed commit. `env` names the clone. */
export async function signCommit(commit: NewCommit, { keyFile }: SigningConfig, env: Env): Promise<string> {
  if (!keyFile) return commitTree(commit, env, []);
  const key = await readSecretText(keyFile, "--signing-key-file");
  const signWith = (format: string, id: string, within: Env): Promise<string> =>
    commitTree(commit, within, [
      ["gpg.format", format],
      ["gpg.ssh.program", "ssh-keygen"],
      ["user.signingKey", id],
    ]);
  if (key.includes("BEGIN PGP")) {
    return withKeyring(key, "--signing-key-file", env, (keyring, id) => signWith("openpgp", id, keyring));
  }
  return withPrivateTempDir(async (dir) => signWith("ssh", await writeSshKey(dir, key), env));
}

/** `marks` are the values of git's `%G?` that count. */
async function verify(revision: string, env: Env, marks: string[]): Promise<string | undefined> {
  const output = await runGit(["log", "-1", "--no-show-signature", "--format=%G?%n%GS", revision], { env });
  const [mark = "", signer] = output.split("\n");
  return marks.includes(mark) && signer ? signer : undefined;
}

/** Only the named files count: never the user's own keyring or git configuration. */
export async function verifySigner(
  { revision, signature }: StoredCommit,
  signing: SigningConfig,
  env: Env,
): Promise<string | undefined> {
  const { allowedSignersFile, allowedGpgKeysFile } = signing;
  if (signature === "ssh" && allowedSignersFile) {
    await readFlagFile(allowedSignersFile, "--allowed-signers-file");
    const config: GitConfig = [
      ["gpg.ssh.program", "ssh-keygen"],
      ["gpg.ssh.allowedSignersFile", allowedSignersFile],
    ];
    // `U` is a sound signature by a key that is not listed.
    return verify(revision, withConfig(env, config), ["G"]);
  }
  if (signature === "gpg" && allowedGpgKeysFile) {
    const keys = await readFlagFile(allowedGpgKeysFile, "--allowed-gpg-keys-file");
    // `U` is a key that nobody has certified. Being in this keyring is what allows it.
    return withKeyring(keys, "--allowed-gpg-keys-file", env, (keyring) => verify(revision, keyring, ["G", "U"]));
  }
  return undefined;
}
