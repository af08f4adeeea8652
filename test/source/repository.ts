import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { onTestFinished } from "vitest";
import { formatFinding } from "../../src/base/problem.ts";
import type { SourceReaderOptions } from "../../src/controller/source-reader.ts";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import type { Tree } from "../../src/git/port.ts";
import { memoryTree } from "../../src/source/files/memory-tree.ts";
import { toYaml } from "../../src/yaml/print.ts";

export type Files = Record<string, string | Buffer | object>;

function text(content): string | Buffer {
  if (typeof content === "string" || Buffer.isBuffer(content)) return content;
  return content.link ?? [content].flat().map(toYaml).join("---\n");
}

/** A temporary folder, removed when the test ends. */
export function folderWith(files: Files): string {
  const folder = mkdtempSync(join(tmpdir(), "belay-folder-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text(content));
  }
  return folder;
}

/** Objects are written as YAML, a list of them as several documents, and `{ link }` is a symlink. */
export function treeOf(files: Files): Tree {
  const tree = memoryTree(Object.fromEntries(Object.entries(files).map(([path, content]) => [path, text(content)])));
  const isLink = (path) => typeof (files[path] as { link?: unknown }).link === "string";
  const modes = [...tree.files].map(([path, file]) => [path, isLink(path) ? { ...file, mode: "symlink" } : file]);
  return { ...tree, files: new Map(modes as never) };
}

export async function read(files: Files, options: SourceReaderOptions = {}) {
  const source = await createSourceReader(options).read(treeOf(files));
  return {
    ...source,
    keys: [...source.objects.keys()],
    said: source.findings.map((finding) => `${finding.severity}: ${formatFinding(finding)}`),
    object: (key: string) => source.objects.get(key)?.object,
  };
}

export function deployment(name: string, image = `${name}:1.0.0`, metadata: object = {}) {
  const labels = { app: name };
  return {
    apiVersion: "apps/v1",
    kind: "Deployment",
    metadata: { name, ...metadata },
    spec: {
      replicas: 2,
      selector: { matchLabels: labels },
      template: { metadata: { labels }, spec: { containers: [{ name, image }] } },
    },
  };
}

export function configMap(name: string, data: object = {}) {
  return { apiVersion: "v1", kind: "ConfigMap", metadata: { name }, data };
}

export function policy(name: string, spec: object, metadata: object = {}) {
  return { apiVersion: "belay/v1", kind: "RolloutPolicy", metadata: { name, ...metadata }, spec };
}
