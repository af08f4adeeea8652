import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { fileChanges, tempDir, testRemote } from "./remote.ts";

const cloneIn = (workDir) => join(workDir, readdirSync(workDir)[0]);
const commitsIn = (workDir) =>
  Number(execFileSync("git", ["rev-list", "--count", "--all"], { cwd: cloneIn(workDir), encoding: "utf8" }));

describe("reading", () => {
  test("lists each commit's files, and returns only the size of a file that is too large", async () => {
    const remote = testRemote();
    const large = "x".repeat(300_000);
    const first = remote.push({ "a/b/é.yaml": "1", "a/empty": "", "large.bin": large, "z/keep": "same" });
    const repository = remote.open();
    expect(await repository.defaultBranch()).toBe("main");
    expect(await repository.fetch("main")).toBe(first);
    const before = await repository.tree(first);
    const second = remote.push({ "a/b/é.yaml": null, "a/c.yaml": "2" });
    expect(await repository.fetch("main")).toBe(second);
    const after = await repository.tree(second);

    expect([...after.files.keys()]).toEqual(["a/c.yaml", "a/empty", "large.bin", "z/keep"]);
    expect(after.files.get("z/keep")).toEqual(before.files.get("z/keep"));
    expect(await before.read(["large.bin", "a/empty", "a/b/é.yaml"], 10)).toEqual([
      { tooLarge: 300_000 },
      Buffer.from(""),
      Buffer.from("1"),
    ]);
    expect(String((await after.read(["large.bin"]))[0])).toBe(large);
    expect(await repository.fetch("ain")).toBeUndefined();
  });

  test.each([
    ["allows fetching a commit by id", []],
    ["speaks only the old protocol", [["protocol.version", "0"]]],
  ])("fetches one commit of a deep history, and more on demand, from a server that %s", async (_, config) => {
    const remote = testRemote();
    const old = remote.push({ a: "old" });
    const recent = remote.push({ a: "recent" }, { count: 600 });
    const tip = remote.push({ a: "new" }, { count: 40 });
    const workDir = tempDir();
    const repository = remote.open({ workDir, config });
    await repository.fetch("main");
    expect(commitsIn(workDir)).toBe(1);

    const pushed = await repository.commit({ parent: tip, files: fileChanges({ b: "1" }), message: "Add b" });
    expect(await repository.push(pushed, "main")).toEqual({ outcome: "pushed" });
    expect(await repository.history(tip, { until: recent })).toHaveLength(40);
    expect(commitsIn(workDir)).toBeLessThan(400);
    expect(String((await (await repository.tree(old)).read(["a"]))[0])).toBe("old");
    expect(await repository.contains(tip, old)).toBe(true);
    expect(await repository.contains(old, tip)).toBe(false);
    expect(await repository.contains(tip, "1".repeat(40))).toBe(false);
  });

  test("gives the same history whether isomorphic-git or git walks it", async () => {
    const remote = testRemote();
    const repository = remote.open();
    const tips: string[] = [];
    for (const count of [1, 1, 3, 20]) {
      tips.push(remote.push({ a: `${tips.length}` }, { count }));
      await repository.fetch("main");
    }
    for (const [index, until] of tips.slice(0, -1).entries()) {
      const tip = tips[index + 1];
      const listed = await repository.history(tip, { until, limit: 18 });
      expect(listed.map(({ revision }) => revision).join("\n")).toBe(remote.git("rev-list", "-18", tip, `^${until}`));
      expect([await repository.contains(tip, until), await repository.contains(until, tip)]).toEqual([true, false]);
    }
  });

  test("lists only the new commits when an old branch is merged", async () => {
    const remote = testRemote();
    const root = remote.push({ a: "1" }, { count: 3 });
    const side = remote.push({ b: "1" }, { branch: "side", from: root, message: "Side" });
    const before = remote.push({ a: "2" }, { count: 60 });
    const repository = remote.open();
    await repository.fetch("main");
    const identity = ["-c", "user.name=Dev", "-c", "user.email=dev@example.com"];
    const merge = remote.git(...identity, "commit-tree", "-p", before, "-p", side, "-m", "Merge", `${before}^{tree}`);
    remote.git("update-ref", "refs/heads/main", merge);
    await repository.fetch("main");
    expect((await repository.history(merge, { until: before })).map(({ revision }) => revision)).toEqual([merge, side]);
  });

  test("follows a history that was rewritten", async () => {
    const remote = testRemote();
    const root = remote.push({ a: "1" });
    const dropped = remote.push({ a: "2" });
    const repository = remote.open();
    await repository.fetch("main");
    const rewritten = remote.push({ a: "3" }, { from: root });
    expect(await repository.fetch("main")).toBe(rewritten);
    expect(await repository.contains(rewritten, dropped)).toBe(false);
    expect((await repository.history(rewritten, { until: dropped })).map(({ revision }) => revision)).toEqual([
      rewritten,
    ]);
  });

  test.each([
    ["is deleted", (dir) => rmSync(dir, { recursive: true })],
    ["has a broken configuration", (dir) => writeFileSync(join(dir, "config"), "[[[")],
    ["keeps the lock of a killed fetch", (dir) => writeFileSync(join(dir, "shallow.lock"), "")],
    [
      "has truncated objects",
      (dir) => {
        for (const entry of readdirSync(join(dir, "objects"), { recursive: true, withFileTypes: true })) {
          if (!entry.isFile()) continue;
          rmSync(join(entry.parentPath, entry.name));
          writeFileSync(join(entry.parentPath, entry.name), "");
        }
      },
    ],
  ])("recovers when the clone %s", async (_, damage) => {
    const remote = testRemote();
    const workDir = tempDir();
    const repository = remote.open({ workDir });
    const tree = await repository.tree(remote.push({ a: "1" }));
    damage(cloneIn(workDir));
    expect(String((await tree.read(["a"]))[0])).toBe("1");
    damage(cloneIn(workDir));
    const tip = remote.push({ a: "2" });
    expect(await repository.fetch("main")).toBe(tip);
    expect(String((await (await repository.tree(tip)).read(["a"]))[0])).toBe("2");
  });

  test("says what is wrong with a URL, a branch name or an empty repository", async () => {
    const remote = testRemote();
    await expect(remote.open({ url: join(remote.dir, "typo") }).fetch("main")).rejects.toThrow(
      /^cannot read the repository .*typo: .*does not appear to be a git repository/,
    );
    await expect(remote.open().fetch("a..b")).rejects.toThrow("cannot be the name of a branch");
    await expect(remote.open().defaultBranch()).rejects.toThrow("has no default branch");
    for (const url of ["--upload-pack=x", "ext::x", "ftp://u:hunter2@host/x", "https://"]) {
      expect(() => remote.open({ url })).toThrow(/^(?!.*hunter2).*is not a git URL/);
    }
    await expect(remote.open({ env: { PATH: remote.dir } }).fetch("main")).rejects.toThrow("git was not found");
  });

  test("does not take a tag, tree or blob for a commit", async () => {
    const remote = testRemote();
    const tip = remote.push({ a: "1" });
    remote.git("-c", "user.name=Dev", "-c", "user.email=dev@example.com", "tag", "-m", "Release", "v1", tip);
    const repository = remote.open();
    for (const name of ["v1", "main^{tree}", "main:a"]) {
      await expect(repository.tree(remote.git("rev-parse", name))).rejects.toThrow(/^commit \w+ is not in/);
    }
  });

  test("says that a SHA-256 repository is not supported", async () => {
    const url = tempDir();
    const git = (...args) =>
      execFileSync("git", ["-c", "user.name=Dev", "-c", "user.email=dev@example.com", ...args], { cwd: url });
    git("init", "--quiet", "--object-format=sha256", "--initial-branch=main");
    git("commit", "--allow-empty", "--message=First");
    await expect(testRemote().open({ url }).fetch("main")).rejects.toThrow("is a SHA-256 repository");
  });

  test("does not mistake an unreachable remote for a missing commit", async () => {
    const remote = testRemote();
    const old = remote.push({ a: "1" });
    const tip = remote.push({ a: "2" }, { count: 2 });
    const repository = remote.open();
    await repository.fetch("main");
    rmSync(remote.url, { recursive: true });
    await expect(repository.contains(tip, old)).rejects.toThrow("cannot read the repository");
    expect((await repository.tree(tip)).files.size).toBe(1);
  });
});

describe("writing", () => {
  test("a commit changes only its files, keeping modes, submodules and names that are not UTF-8", async () => {
    const remote = testRemote();
    const stream = Buffer.from(
      "commit refs/heads/main\ncommitter Dev <dev@example.com> 1 +0000\ndata 0\n" +
        `M 755 inline run\ndata 1\n1\nM 644 inline caf\xe9\ndata 1\n1\nM 160000 ${"1".repeat(40)} module\n` +
        "M 644 inline gone/only\ndata 1\n1\nM 644 inline a.b\ndata 1\n1\n",
      "latin1",
    );
    execFileSync("git", ["fast-import", "--quiet"], { cwd: remote.url, input: stream });
    const repository = remote.open();
    const revision = await repository.commit({
      parent: await repository.fetch("main"),
      files: fileChanges({ run: "2", "gone/only": null, "a/new": "3", "never/there": null }),
      message: "Edit",
      author: { name: "Eve\ncommitter x <y>", email: "eve@example.com" },
    });
    await repository.push(revision, "main");

    expect(remote.git("diff", "--name-status", "--no-renames", "main^", "main")).toBe("A\ta/new\nD\tgone/only\nM\trun");
    expect(remote.git("ls-tree", "main", "run")).toMatch(/^100755/);
    expect(remote.git("log", "-1", "--format=%an|%cn")).toBe("Eve committer x  y|Belay");
    expect(remote.git("fsck", "--strict")).toBe("");
    for (const path of ["../x", ".git/config", "run/below", "a", "module"]) {
      await expect(
        repository.commit({ parent: revision, files: fileChanges({ [path]: "x" }), message: "x" }),
      ).rejects.toThrow(/not a path|in its way/);
    }
  });

  test("tells a lost race from a rejected push by the branch's tip, whatever the host's message", async () => {
    const remote = testRemote();
    const base = remote.push({ a: "1" });
    const rival = remote.push({ b: "1" }, { branch: "rival", from: base });
    const repository = remote.open();
    const mine = await repository.commit({ parent: base, files: fileChanges({ c: "1" }), message: "Mine" });
    remote.hook("update", 'echo "non-fast-forward: fetch first" >&2; exit 1');
    expect(await repository.push(mine, "main")).toEqual({
      outcome: "refused",
      reason: expect.stringContaining("non-fast-forward: fetch first"),
    });

    rmSync(join(remote.url, "hooks"), { recursive: true });
    remote.hook("update", `git update-ref refs/heads/main ${rival}; echo "permission denied" >&2; exit 1`);
    expect(await repository.push(mine, "main")).toEqual({ outcome: "moved" });
    expect(remote.git("rev-parse", "main")).toBe(rival);
  });

  test("knows that a push landed when its reply is lost, and pushes no other ref", async () => {
    const remote = testRemote();
    const repository = remote.open();
    const revision = await repository.commit({ files: fileChanges({ a: "1" }), message: "First" });
    remote.hook("update", 'git update-ref "$1" "$3"; kill $PPID');
    expect(await repository.push(revision, "belay/default")).toEqual({ outcome: "pushed" });
    expect(remote.git("for-each-ref", "--format=%(refname)")).toBe("refs/heads/belay/default");
  });

  test("does not blame the remote for an object that a killed process left half written", async () => {
    const remote = testRemote();
    const workDir = tempDir();
    const repository = remote.open({ workDir });
    const parent = remote.push({ a: "1" });
    await repository.tree(parent);
    const blob = execFileSync("git", ["hash-object", "--stdin"], { input: "2", encoding: "utf8" }).trim();
    mkdirSync(join(cloneIn(workDir), "objects", blob.slice(0, 2)), { recursive: true });
    writeFileSync(join(cloneIn(workDir), "objects", blob.slice(0, 2), blob.slice(2)), "");
    const attempt = async () =>
      repository.push(await repository.commit({ parent, files: fileChanges({ a: "2" }), message: "Two" }), "main");
    expect([await attempt(), await attempt()]).toEqual([{ outcome: "moved" }, { outcome: "pushed" }]);
  });
});
