import { execFileSync } from "node:child_process";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readFsTree } from "../../src/git/fs-tree.ts";
import { openLocalClone } from "../../src/git/local-clone.ts";
import { tempDir, testRemote } from "./remote.ts";

test("a folder's tree lists symlinks without following them, and skips .git and node_modules", async () => {
  const [dir, outside] = [tempDir(), tempDir()];
  for (const folder of [".git", "a/node_modules"]) mkdirSync(join(dir, folder), { recursive: true });
  for (const file of [".git/config", "a/node_modules/x", "a/web.yaml"]) writeFileSync(join(dir, file), "12345");
  writeFileSync(join(outside, "private"), "private");
  symlinkSync(outside, join(dir, "link"));

  const tree = await readFsTree(dir);
  expect([...tree.files].map(([path, { mode }]) => `${path} ${mode}`)).toEqual(["a/web.yaml file", "link symlink"]);
  expect(await tree.read(["link", "a/web.yaml"], 4)).toEqual([Buffer.from(outside), { tooLarge: 5 }]);
  await expect(tree.read(["link/private"])).rejects.toThrow("does not exist");
  writeFileSync(join(dir, "a/web.yaml"), "123456");
  expect((await readFsTree(dir)).files.get("a/web.yaml").id).not.toBe(tree.files.get("a/web.yaml").id);
  await expect(readFsTree(join(dir, "typo"))).rejects.toThrow("does not exist");
});

test("the user's own clone gives any commit's files, when opened from a subfolder", async () => {
  const remote = testRemote();
  remote.push({ "apps/web.yaml": "1" });
  remote.push({ "apps/web.yaml": "2" });
  const dir = tempDir();
  execFileSync("git", ["clone", "--quiet", "--origin=upstream", remote.url, dir]);

  const clone = await openLocalClone(join(dir, "apps"));
  expect([clone.prefix, await clone.remoteUrl()]).toEqual(["apps/", remote.url]);
  expect(await (await clone.tree("upstream/main~1")).read(["apps/web.yaml"])).toEqual([Buffer.from("1")]);
  await expect(clone.resolve("--all")).rejects.toThrow("names no commit");
  await expect(openLocalClone(tempDir())).rejects.toThrow("is not in a git clone");
});
