// These tests use real git and real SSH signatures.
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { systemClock } from "../../src/base/clock.ts";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import { createJournal } from "../../src/journal/journal.ts";
import { workloadPath } from "../../src/journal/paths.ts";
import { fileChanges, silentLog, testRemote } from "../git/remote.ts";
import { entry, releasing, revision, status, syncEntry, WEB } from "./statuses.ts";

const branch = "belay/default";
const WEB_FILE = workloadPath("default", WEB);
const CART = status({ workload: "shop/Deployment/cart" });

function setUp() {
  const remote = testRemote();
  const [keyFile, allowedSignersFile] = [join(remote.dir, "key"), join(remote.dir, "allowed")];
  execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", keyFile]);
  writeFileSync(allowedSignersFile, `signer@example.com ${readFileSync(`${keyFile}.pub`)}`);
  const open = ({ signs = true, instance = "default" } = {}) => {
    const repository = remote.open({ signing: { allowedSignersFile, keyFile: signs ? keyFile : undefined } });
    const ports = { repository, reader: createSourceReader({}), clock: systemClock, log: silentLog };
    const requireSigned = { commits: signs, commands: true };
    const journal = createJournal({
      ...ports,
      instance,
      branch: "main",
      path: ".",
      statusBranch: branch,
      requireSigned,
    });
    const write = (batch) => journal.write({ releases: [], syncs: [], statuses: [], ...batch });
    return { ...journal, repository, write };
  };
  const text = (path = WEB_FILE) => remote.git("show", `${branch}:${path}`);
  return { remote, open, text };
}

test("an unsigned edit does not count, whatever its trailers say and whoever signs on top of it", async () => {
  const { remote, open, text } = setUp();
  const journal = open();
  await journal.write({ releases: [entry(1)], syncs: [syncEntry(2)], statuses: [releasing()] });
  const signed = await journal.published();
  const sync = ".belay/default/sync.yaml";
  const edits = {
    [WEB_FILE]: text().replaceAll("web:v1", "web:v9"),
    [workloadPath("default", CART.workload)]: text().replace(WEB, CART.workload),
    [sync]: text(sync).replaceAll(revision(2), revision(3)),
  };
  remote.push(edits, { branch, message: "Edit\n\nBelay-Event: promoted\nBelay-Instance: default" });
  await open({ instance: "other" }).write({ releases: [entry(1)] });
  const warning = expect.stringContaining("is not signed");
  expect(await open().published()).toEqual({ ...signed, warnings: [warning, warning, warning] });

  await journal.write({ releases: [entry(1, { stream: "db", status: status({ workload: "shop/Deployment/db" }) })] });
  const { workloads, ...rest } = await open().published();
  expect([rest, workloads.slice(1)]).toEqual([{ sync: signed.sync, warnings: [] }, signed.workloads]);
});

test("an unsigned edit cannot keep entries out of the log", async () => {
  const { remote, open, text } = setUp();
  const journal = open();
  await journal.write({ releases: [entry(1)] });
  remote.push({ [WEB_FILE]: text().replace("sequence: 1", "sequence: 999") }, { branch });
  await journal.write({ releases: [entry(1), entry(2)] });
  expect(remote.git("log", "--format=%s", branch)).toBe("shop/web: entry 2\nChange\nshop/web: entry 1");
});

test("a person's signed edit counts for the files that it changes, and for no other", async () => {
  const { remote, open, text } = setUp();
  const { write, repository, published } = open();
  await write({ syncs: [syncEntry(1)], statuses: [status(), CART] });
  const cartFile = workloadPath("default", CART.workload);
  remote.push({ [cartFile]: text(cartFile).replace("is running", "is unsigned") }, { branch });
  const files = fileChanges({ [WEB_FILE]: text().replace("is running", "is signed") });
  await repository.push(
    await repository.commit({ parent: await repository.fetch(branch), files, message: "Fix" }),
    branch,
  );
  expect((await published()).workloads.map(({ message }) => message)).toEqual([CART.message, "web:v1 is signed."]);
});

test("an instance with no key logs each entry once, and its status counts only after it has been given a key", async () => {
  const { remote, open } = setUp();
  const keyless = open({ signs: false });
  await keyless.write({ releases: [entry(1)], syncs: [syncEntry(2)], statuses: [releasing(), CART] });
  await keyless.write({ releases: [entry(1)] });
  expect(remote.git("rev-list", "--count", branch)).toBe("2");
  expect((await keyless.published()).workloads).toEqual([]);

  const journal = open();
  await journal.write({ releases: [entry(3)], statuses: [releasing(), CART] });
  expect(await journal.published()).toEqual({ workloads: [CART, releasing()], warnings: [] });
});
