import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith } from "../source/repository.ts";
import { belay } from "../support/cli.ts";

const manifest = (web = "reg.example:5000/web:1", proxy = "proxy:1", migrate = web) =>
  [
    "apiVersion: apps/v1",
    "kind: Deployment",
    "metadata: {name: web, namespace: shop}",
    "spec:",
    "  template:",
    "    spec:",
    `      initContainers: [{name: migrate, image: "${migrate}"}]`,
    "      containers:",
    `      - {name: proxy, image: ${proxy}}`,
    "      - name: web",
    `        image: '${web}'  # set by CI`,
  ].join("\r\n");

async function setImage(...args: string[]) {
  const cwd = folderWith({ "web.yaml": manifest() });
  const result = await belay(["set-image", ...args], { cwd });
  return { ...result, file: readFileSync(join(cwd, "web.yaml"), "utf8") };
}

test.each([
  [["web", "reg.example:5000/web:2"], manifest("reg.example:5000/web:2")],
  [["shop/web", ":2"], manifest("reg.example:5000/web:2")],
  [["shop/Deployment/web", "proxy:2"], manifest(undefined, "proxy:2")],
  [["web", ":2", "--container", "migrate"], manifest(undefined, undefined, "reg.example:5000/web:2")],
  [["web", ":2", "--dry-run"], manifest()],
  [["web", ":1"], manifest()],
])("set-image %j changes only what it must", async (args, file) => {
  expect(await setImage(...args)).toMatchObject({ code: 0, stderr: "", file });
});

test.each([
  [["wbe", ":2"], 'Did you mean "web"?'],
  [["web", ":2\nhostPID: true"], "is not an image"],
  [["web", "v2"], "has no tag and no digest"],
  [["web", ":2", "--container", "db"], "Name the container: proxy, web, migrate."],
])("set-image %j is a usage error and changes nothing", async (args, message) => {
  expect(await setImage(...args)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(message),
    file: manifest(),
  });
});
