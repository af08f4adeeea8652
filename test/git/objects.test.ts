import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { ObjectStore } from "../../src/git/object-store.ts";
import { editTree } from "../../src/git/tree-edit.ts";
import { listTree } from "../../src/git/tree-listing.ts";
import { TreeStore } from "../../src/git/trees.ts";
import { fileChanges, testRemote } from "./remote.ts";

function bareRepository() {
  const { url: gitdir, git } = testRemote();
  const env = { ...process.env, GIT_DIR: gitdir };
  /** Writes an object with exactly these bytes, one for each character, even if git would call it malformed. */
  const writeRaw = (type: string, text: string) =>
    execFileSync("git", ["hash-object", "-w", "--literally", "-t", type, "--stdin"], {
      env,
      input: Buffer.from(text, "latin1"),
      encoding: "utf8",
    }).trim();
  const writeRawTree = (...entries: [modeAndName: string, id: string][]) =>
    writeRaw("tree", entries.map(([entry, id]) => `${entry}\0${Buffer.from(id, "hex").toString("latin1")}`).join(""));
  return { git, env, writeRaw, writeRawTree, open: () => new ObjectStore(gitdir, env) };
}

test("a listing that is derived from an earlier one equals a full listing", async () => {
  const { env, open } = bareRepository();
  const objects = open();
  const paths = ["a", "b/a", "b/b", "c/a", "c/b", "c/d/é"];
  const edit = fc.tuple(fc.constantFrom(...paths), fc.constantFrom("1", "2", "3", "4", "5", null));
  const roots = [await editTree(objects, undefined, fileChanges(Object.fromEntries(paths.map((path) => [path, "1"]))))];
  const trees = new TreeStore(open(), env);
  for (const [edits, back] of fc.sample(fc.tuple(fc.array(edit, { maxLength: 3 }), fc.nat(2)), {
    seed: 4,
    numRuns: 300,
  })) {
    const root = await editTree(objects, roots.at(-1 - back) ?? roots[0], fileChanges(Object.fromEntries(edits)));
    expect([...(await trees.files(root))]).toEqual([...(await listTree(root, { env })).files]);
    roots.push(root);
  }
});

test("entries are written in git's order", async () => {
  const { git, open } = bareRepository();
  const paths = ["a-", "a.b", "a/b", "a0", "é", "\uffee", "😀"];
  const root = await editTree(
    open(),
    undefined,
    fileChanges(Object.fromEntries(paths.toReversed().map((path) => [path, "1"]))),
  );
  expect(git("ls-tree", "-r", "-z", "--name-only", root).split("\0")).toEqual([...paths, ""]);
  expect(git("fsck", "--strict", "--no-dangling")).toBe("");
});

test.each([
  ["names that are not UTF-8", ["100644 z\xe8", "100644 z\xe9"]],
  ["a name with a backslash", ["100644 z\\x2d.mount"]],
  ["a name that Windows reserves", ["100644 git~1"]],
  ["a symlink and an executable", ["120000 link", "100755 run"]],
])("a directory with %s is listed, and an edit changes nothing else", async (_, others) => {
  const { env, open, writeRaw, writeRawTree } = bareRepository();
  const treeWith = (text: string) =>
    writeRawTree(["100644 a", writeRaw("blob", text)], ...others.map((entry) => [entry, writeRaw("blob", "other")]));
  const trees = new TreeStore(open(), env);
  await trees.files(treeWith("1"));
  const edited = await editTree(open(), treeWith("1"), fileChanges({ a: "2" }));
  expect(edited).toBe(treeWith("2"));
  expect([...(await trees.files(edited))]).toEqual([...(await listTree(edited, { env })).files]);
  expect((await trees.files(edited)).get("a").id).toBe(writeRaw("blob", "2"));
});

test("a file with the mode of very old git versions is listed and can be edited", async () => {
  const { env, open, writeRaw, writeRawTree } = bareRepository();
  const root = writeRawTree(["100664 a", writeRaw("blob", "1")]);
  const edited = await editTree(open(), root, fileChanges({ a: "2" }));
  expect((await new TreeStore(open(), env).files(root)).get("a").mode).toBe("file");
  expect(edited).toBe(writeRawTree(["100644 a", writeRaw("blob", "2")]));
});

test("names that could escape a directory are not listed", async () => {
  const { env, writeRaw, writeRawTree } = bareRepository();
  const blob = writeRaw("blob", "1");
  const nested = writeRawTree(["100644 config", blob]);
  const root = writeRawTree(
    ["40000 ..", nested],
    ["100644 ../x", blob],
    ["40000 .GIT", nested],
    ["120000 a", blob],
    ["100644 a/b", blob],
  );
  expect([...(await listTree(root, { env })).files.keys()]).toEqual(["a"]);
});

test("a tree that is nested too deeply is rejected", async () => {
  const { env, open } = bareRepository();
  const listAtDepth = async (depth: number) =>
    listTree(await editTree(open(), undefined, fileChanges({ [`${"d/".repeat(depth)}a`]: "1" })), { env });
  expect((await listAtDepth(256)).files.size).toBe(1);
  await expect(listAtDepth(257)).rejects.toThrow("over 256 deep");
});

test.each([
  [
    "a signature and unknown headers",
    "A <a@b> 1 +0100",
    "mergetag object\n \n x\ngpgsig -----BEGIN\n \n x\n",
    "S\n",
    "A",
    "S\n",
  ],
  ["carriage returns and blank lines", "A <a@b> 1 +0000", "", "\nS\r\n\r\nB\n\n", "A", "\nS\r\n\r\nB\n\n"],
  ["another encoding", "Zo\xeb <a@b> 1 +0000", "encoding ISO-8859-1\n", "caf\xe9\n", "Zoë", "café\n"],
  ["an author with no name or date", "<a@b>", "", "", "", ""],
])(
  "a commit with %s reads the same loose and packed, with its parent in a shallow clone",
  async (_, author, headers, body, name, message) => {
    const { git, env, open, writeRaw, writeRawTree } = bareRepository();
    const [tree, parent] = [writeRawTree(), "1".repeat(40)];
    const revision = writeRaw(
      "commit",
      `tree ${tree}\nparent ${parent}\nauthor ${author}\ncommitter C <c@d> 7 -0500\n${headers}\n${body}`,
    );
    writeFileSync(join(env.GIT_DIR, "shallow"), `${revision}\n`);
    git("update-ref", "refs/heads/main", revision);
    const expected = [{ revision, tree, parents: [parent], author: { name, email: "a@b" }, timeMs: 7000, message }];
    expect(await open().readCommits([revision])).toEqual(expected);
    git("repack", "-a", "-d", "-q");
    expect(await open().tryReadCommit(revision)).toBeUndefined();
    expect(await open().readCommits([revision])).toEqual(expected);
  },
);

test("a commit is written byte for byte as git would write it", async () => {
  const { open, writeRaw, writeRawTree } = bareRepository();
  const [tree, person] = [writeRawTree(), { name: "A", email: "a@b" }];
  const revision = await open().writeCommit({
    tree,
    author: person,
    committer: person,
    timeMs: 7900,
    message: "S\n\nB\n",
  });
  expect(revision).toBe(
    writeRaw("commit", `tree ${tree}\nauthor A <a@b> 7 +0000\ncommitter A <a@b> 7 +0000\n\nS\n\nB\n`),
  );
});
