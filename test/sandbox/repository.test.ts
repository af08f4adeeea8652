import { expect, test } from "vitest";
import { MemoryRemote } from "../../src/sandbox/repository.ts";

async function prepared() {
  const remote = new MemoryRemote();
  const parent = remote.push({ "a.yaml": "a", "b.yaml": "b" });
  const repository = remote.connect();
  const revision = await repository.commit({ parent, files: new Map([["a.yaml", null]]), message: "Remove a" });
  return { remote, repository, parent, revision };
}

test("a push succeeds when its parent is the branch's tip", async () => {
  const { remote, repository, parent, revision } = await prepared();
  expect(await repository.push(revision, "main")).toEqual({ outcome: "pushed" });
  expect(remote.files()).toEqual({ "b.yaml": "b" });
  expect(await repository.history(revision, { until: parent })).toMatchObject([{ revision, message: "Remove a" }]);
});

test("a push never overwrites a person's commit", async () => {
  const { remote, repository, revision } = await prepared();
  const theirs = remote.push({ "c.yaml": "c" });
  expect(await repository.push(revision, "main")).toEqual({ outcome: "moved" });
  expect(remote.tip()).toBe(theirs);
});

test("a push can be rejected, find the server down, or succeed with its reply lost", async () => {
  const { remote, repository, parent, revision } = await prepared();
  remote.protectedBranches.add("main");
  expect(await repository.push(revision, "main")).toMatchObject({ outcome: "refused" });
  remote.protectedBranches.clear();
  remote.down = true;
  await expect(repository.push(revision, "main")).rejects.toThrow("cannot be reached");
  expect(remote.tip()).toBe(parent);
  Object.assign(remote, { down: false, loseReplies: 1 });
  await expect(repository.push(revision, "main")).rejects.toThrow("hung up");
  expect(remote.tip()).toBe(revision);
});
