import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect, test } from "vitest";
import { describeError } from "../../src/base/problem.ts";
import { projectOf, redactUrl } from "../../src/git/url.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { belay } from "../support/cli.ts";
import { gitServer, listen } from "./http-server.ts";
import { fileChanges, tempDir, testRemote } from "./remote.ts";

async function setting() {
  const remote = testRemote();
  const tip = remote.push({ a: "1" });
  const tokenFile = join(remote.dir, "token");
  writeFileSync(tokenFile, "first-token\n");
  return { remote, tip, tokenFile, server: await gitServer(remote.dir) };
}

test("a token is reread when it rotates, and is in no message, argument or file", async () => {
  const { remote, tip, tokenFile, server } = await setting();
  const [workDir, bin] = [tempDir(), tempDir()];
  const git = execFileSync("sh", ["-c", "command -v git"], { encoding: "utf8" }).trim();
  writeFileSync(join(bin, "git"), `#!/bin/sh\necho "$@" >> ${workDir}/arguments\nexec ${git} "$@"\n`, { mode: 0o755 });
  const env = { ...process.env, PATH: `${bin}:${process.env.PATH}` };
  const repository = remote.open({ url: server.url, workDir, env, credentials: { tokenFile } });
  expect(await repository.fetch("main")).toBe(tip);

  server.logins = { "x-access-token:second'$token": "write" };
  const failure = await repository.fetch("main").catch(describeError);
  expect(failure).toMatch(/^cannot read the repository http.*bad login x-access-token:\*\*\*.*--git-token-file/);
  writeFileSync(tokenFile, "\ufeffsecond'$token\r\n");
  const revision = await repository.commit({ parent: tip, files: fileChanges({ a: "2" }), message: "Two" });
  expect(await repository.push(revision, "main")).toEqual({ outcome: "pushed" });

  const kept = readdirSync(workDir, { recursive: true, withFileTypes: true }).filter((one) => one.isFile());
  expect(kept.map(({ name }) => name)).toContain("arguments");
  expect(kept.map((one) => readFileSync(join(one.parentPath, one.name), "latin1")).join()).not.toContain("token");
});

test("a login in the URL is used and never shown, and a push with a read-only token is reported as refused", async () => {
  const { remote, tip, server } = await setting();
  server.logins = { "ada:p@ss/word": "read" };
  const repository = remote.open({ url: server.url.replace("//", "//ada:p%40ss%2Fword@") });
  const revision = await repository.commit({
    parent: await repository.fetch("main"),
    files: fileChanges({}),
    message: "Two",
  });
  const result = await repository.push(revision, "main");
  expect(result).toEqual({ outcome: "refused", reason: expect.stringContaining("this token may only read") });
  expect(JSON.stringify(result)).not.toContain("word");
  expect(remote.git("rev-parse", "main")).toBe(tip);
});

test("the token does not follow a redirect to another origin", async () => {
  const { remote, tokenFile, server } = await setting();
  const moved = createServer((request, response) =>
    response.writeHead(302, { location: server.origin + request.url }).end(),
  );
  const repository = remote.open({ url: `${await listen(moved)}/remote.git`, credentials: { tokenFile } });
  await expect(repository.fetch("main")).rejects.toThrow("cannot read the repository");
  expect(new Set(server.seen)).toEqual(new Set([""]));
});

test("a command times out if the server never answers, and leaves no timer", async () => {
  const clock = new VirtualClock();
  const silentServer = createServer(() => {});
  const repository = testRemote().open({ url: `${await listen(silentServer)}/remote.git`, clock });
  const fetching = repository.fetch("main").catch(describeError);
  await once(silentServer, "request");
  await clock.advance(120_000);
  expect(await fetching).toMatch(/^git ls-remote of http.* took over 2m/);

  const stop = new AbortController();
  const aborted = repository.fetch("main", stop.signal).catch(describeError);
  await once(silentServer, "request");
  stop.abort(new Error("stopping"));
  expect([await aborted, clock.pending]).toEqual(["stopping", 0]);
});

test("commands use the header that a CI checkout leaves in its clone", async () => {
  const { server } = await setting();
  const cwd = tempDir();
  const header = `AUTHORIZATION: basic ${Buffer.from("x-access-token:first-token").toString("base64")}`;
  execFileSync("git", ["init", "--quiet", cwd]);
  execFileSync("git", ["remote", "add", "origin", server.url], { cwd });
  execFileSync("git", ["config", `http.${server.origin}/.extraheader`, header], { cwd });
  expect((await belay(["status"], { cwd })).stderr).toContain("has written nothing to belay/default");
});

test("a secret given in place of its file is not quoted in the error", async () => {
  const { remote, server } = await setting();
  const repository = remote.open({ url: server.url, credentials: { tokenFile: "/missing/hunter2" } });
  expect(await repository.fetch("main").catch(describeError)).toMatch(
    /^the file named by --git-token-file cannot be read \(ENOENT\)(?!.*hunter2)/,
  );
});

test.each([
  ["https://hunter2@git.example/a/b.git", "https://git.example/a/b.git", "https://git.example"],
  ["http://u:hun@ter2@git.example:3000/a/b/", "http://git.example:3000/a/b/", "http://git.example:3000"],
  ["ssh://git:hunter2@git.example:2222/a/b.git", "ssh://git@git.example:2222/a/b.git", "https://git.example"],
  ["ssh://git@git.example:2222/a/b.git", "ssh://git@git.example:2222/a/b.git", "https://git.example"],
  ["git@git.example:a/b.git", "git@git.example:a/b.git", "https://git.example"],
])("%s is shown as %s", (url, shown, site) => {
  expect([redactUrl(url), projectOf(url)]).toEqual([shown, { site, project: "a/b" }]);
});
