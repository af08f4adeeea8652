import { expect, test } from "vitest";
import { configMap, read } from "./repository.ts";
import { secret, testSops } from "./sops.ts";

const KEY = "/Secret/default/db";

test("an encrypted file is decrypted in memory, each value with its own type", async () => {
  const { ageKeyFile, yaml } = await testSops();
  const thing = { apiVersion: "a.io/v1", kind: "Thing", metadata: { name: "t" }, spec: { list: [1, true, "x"] } };
  const source = await read(
    { "a.yaml": await yaml([secret("db", { password: "hunter2" }), thing], /./) },
    { ageKeyFile },
  );
  expect(source.said).toEqual([]);
  expect([...source.objects.values()].map(({ asRead }) => asRead)).toEqual([
    secret("db", { password: "hunter2" }),
    thing,
  ]);
  expect(source.objects.get(KEY)?.decrypted).toContainEqual(["stringData", "password"]);
});

test.each([
  ["a changed plain field", (text) => text.replace("name: db", "name: stolen")],
  ["a removed value", (text) => text.replace(/ {2}user: .*\n/, "")],
  ["a value moved to another key", (text) => text.replace("user:", "admin:")],
  ["an added plain document", (text) => `${text}---\n${JSON.stringify(configMap("extra"))}`],
])("%s breaks the MAC", async (_, tamper) => {
  const { ageKeyFile, yaml } = await testSops();
  const source = await read(
    { "a.yaml": tamper(await yaml(secret("db", { user: "shop", password: "hunter2" }))) },
    { ageKeyFile },
  );
  expect(source.keys).toEqual([]);
  expect(source.said).toEqual([expect.stringMatching(/^error: a.yaml: .*MAC does not match/)]);
});

test("without the right key the commit is rejected, and ciphertext never stands in for a value", async () => {
  const [ours, theirs] = [await testSops(), await testSops()];
  const files = { "a.yaml": await theirs.yaml(secret("db", { password: "hunter2" })) };
  expect(await read(files)).toMatchObject({ keys: [], said: [expect.stringMatching(/^error: .*--age-key-file/)] });
  expect(await read(files, ours)).toMatchObject({
    keys: [],
    said: [expect.stringMatching(/^error: .*sops updatekeys/)],
  });
  await expect(read(files, { ageKeyFile: `${ours.ageKeyFile}.missing` })).rejects.toThrow("cannot be read (ENOENT)");
});

test("a folder can be checked with no key", async () => {
  const { yaml } = await testSops();
  const files = {
    "a.yaml": await yaml(secret("db", { password: "hunter2" })),
    "b.yaml": await yaml(secret("whole", {}), /./),
  };
  const source = await read(files, { allowEncrypted: true });
  expect(source.keys).toEqual([KEY]);
  expect(source.findings.map(({ severity }) => severity)).toEqual(["notice", "notice"]);
});

test("a file that has lost its SOPS metadata is an error, with or without a key", async () => {
  const { ageKeyFile, yaml } = await testSops();
  const files = { "a.yaml": (await yaml(secret("db", { password: "hunter2" }))).replace(/^sops:.*/ms, "") };
  for (const options of [{ ageKeyFile }, { allowEncrypted: true }]) {
    expect((await read(files, options)).said).toEqual([
      expect.stringMatching(/^error: a.yaml:1: Secret\/db stringData.password is still encrypted with SOPS/),
    ]);
  }
});

test.each([
  ["SOPS", "[db]\npassword = ENC[AES256_GCM,data:YQ==,iv:YQ==,tag:YQ==,type:str]\n"],
  ["git-crypt", "\0GITCRYPT\0\x9a\x01"],
  ["Ansible Vault", "$ANSIBLE_VAULT;1.1;AES256\n3030\n"],
  ["age", "-----BEGIN AGE ENCRYPTED FILE-----\nYQ==\n"],
  ["PGP", "-----BEGIN PGP MESSAGE-----\n\nYQ==\n"],
])("a Secret that holds a file encrypted with %s is an error, unless it is marked", async (tool, text) => {
  const holding = (annotations = {}) => ({
    "a.yaml": { apiVersion: "v1", kind: "Secret", metadata: { name: "db", annotations }, data: { f: btoa(text) } },
  });
  expect((await read(holding())).said).toEqual([
    expect.stringMatching(`^error: .*data.f is still encrypted with ${tool}`),
  ]);
  expect((await read(holding({ "belay/keep-encrypted": "true" }))).said).toEqual([]);
});

test("a manifest that another tool has encrypted is an error, since skipping it would prune its objects", async () => {
  expect((await read({ "a.yaml": "$ANSIBLE_VAULT;1.1;AES256\n3030\n" })).said[0]).toMatch(
    /^error: a.yaml:1: the file is encrypted with Ansible Vault/,
  );
});

test("a SopsSecret stays encrypted", async () => {
  const { yaml } = await testSops();
  const sealed = { apiVersion: "a.io/v1", kind: "SopsSecret", metadata: { name: "db" }, stringData: { a: "b" } };
  expect(await read({ "a.yaml": await yaml(sealed) })).toMatchObject({
    said: [],
    keys: ["a.io/SopsSecret/default/db"],
  });
});
