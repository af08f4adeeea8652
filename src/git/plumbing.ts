// Git's own commands for the trees and commits that isomorphic-git cannot handle. `object-store.ts` says which those
// are.
import { isUtf8 } from "node:buffer";
import { devNull } from "node:os";
import type { TreeEntry } from "isomorphic-git";
import type { StoredCommit } from "./commits.ts";
import { runGit } from "./process.ts";
import { parseLsTreeRecord } from "./tree-listing.ts";

export interface DirectoryEntry extends TreeEntry {
  /** The name's bytes, if they are not UTF-8. `path` then holds replacement characters. */
  rawPath?: Buffer;
}

const COMMIT_FIELDS = ["%H", "%T", "%P", "%an", "%ae", "%ct", "%B"];

export async function readCommitsWithGit(
  revisions: readonly string[],
  env: NodeJS.ProcessEnv,
): Promise<StoredCommit[]> {
  if (revisions.length === 0) return [];
  const format = `--format=%x00${COMMIT_FIELDS.join("%x00")}%x00`;
  const output = await runGit(["rev-list", "--no-walk=unsorted", "--encoding=UTF-8", format, "--stdin"], {
    // Git hides the parents of the commits in its shallow file, and callers need them to tell that history is missing.
    env: { ...env, GIT_SHALLOW_FILE: devNull },
    input: `${revisions.join("\n")}\n`,
  });
  const fields = output.split("\0");
  const commits: StoredCommit[] = [];
  // Git prints a heading before each commit's fields.
  for (let at = 1; at < fields.length; at += COMMIT_FIELDS.length + 1) {
    const values = fields.slice(at, at + COMMIT_FIELDS.length);
    const [revision = "", tree = "", parents = "", name = "", email = "", seconds = "", message = ""] = values;
    const timeMs = Number(seconds) * 1000;
    commits.push({
      revision,
      tree,
      parents: parents.split(" ").filter(Boolean),
      author: { name, email },
      timeMs,
      message,
    });
  }
  return commits;
}

export async function readDirectoryWithGit(id: string, env: NodeJS.ProcessEnv): Promise<DirectoryEntry[]> {
  const chunks: Buffer[] = [];
  await runGit(["ls-tree", "-z", "--full-tree", id], { env, onOutput: (chunk) => chunks.push(chunk) });
  // Latin-1 gives one character for each byte, so no name is changed.
  const records = Buffer.concat(chunks).toString("latin1").split("\0").filter(Boolean);
  return records.map((record) => {
    const entry = parseLsTreeRecord(record) as TreeEntry;
    const bytes = Buffer.from(entry.path, "latin1");
    return { ...entry, path: bytes.toString(), ...(!isUtf8(bytes) && { rawPath: bytes }) };
  });
}

export async function writeDirectoryWithGit(
  entries: readonly DirectoryEntry[],
  env: NodeJS.ProcessEnv,
): Promise<string> {
  const records = entries.flatMap(({ mode, type, oid, path, rawPath }) => [
    Buffer.from(`${mode} ${type} ${oid}\t`),
    rawPath ?? Buffer.from(path),
    Buffer.from("\0"),
  ]);
  return (await runGit(["mktree", "-z"], { env, input: Buffer.concat(records) })).trim();
}
