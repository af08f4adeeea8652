import { deepEqual } from "../../../src/base/digest.ts";
import { type KubeObject, keyOf } from "../../../src/base/object.ts";
import { withValue } from "../../../src/base/value.ts";
import type { SourceReaderOptions } from "../../../src/controller/source-reader.ts";
import { createSourceReader } from "../../../src/controller/source-reader.ts";
import { proveRevert } from "../../../src/gitedit/revert/revert.ts";
import type { RevertRequest } from "../../../src/release/reconciler/port.ts";
import type { Source, SourceReader } from "../../../src/source/port.ts";
import { type Files, treeOf } from "../../source/repository.ts";

/** A workload's pod template, and the ConfigMaps and Secrets that it names. */
function versionOf(source: Source, name: string) {
  const objects = [...source.objects.values()].map(({ object }) => object);
  const workload = objects.find(({ kind, metadata }) => kind === "Deployment" && metadata.name === name);
  const { template } = workload.spec;
  const isUsed = ({ kind, metadata }: KubeObject) =>
    ["ConfigMap", "Secret"].includes(kind) && JSON.stringify(template).includes(`Ref":{"name":"${metadata.name}"`);
  const config = objects.filter(isUsed).sort((a, b) => keyOf(a).localeCompare(keyOf(b)));
  return { workload, content: { template, config } };
}

function requestFor(stable: Source, failed: Source, names: string[]): RevertRequest {
  const holds = (source: Source, other: Source) =>
    names.every((name) => deepEqual(versionOf(source, name).content, versionOf(other, name).content));
  return {
    release: "r1",
    mode: "revert",
    subject: "",
    body: "",
    workloads: names.map((name) => {
      const key = keyOf(versionOf(stable, name).workload);
      return { workload: name, key, revision: "", sources: stable.objects.get(key).origin?.remotes };
    }),
    versionIn: (source) => (holds(source, stable) ? "stable" : holds(source, failed) ? "failed" : "other"),
    expectedObjects: (tip) =>
      new Map(
        names.flatMap((name) => {
          const [now, { content }] = [versionOf(tip, name), versionOf(stable, name)];
          return [
            ...now.content.config.map((object) => [keyOf(object), null]),
            ...content.config.map((object) => [keyOf(object), object]),
            [keyOf(now.workload), withValue(now.workload, ["spec", "template"], content.template)],
          ] as [string, KubeObject | null][];
        }),
      ),
  };
}

interface RevertScenario extends SourceReaderOptions {
  stable: Files;
  failed: Files;
  /** By default the failed commit is still the tip, and the stable one is the base. */
  tip?: Files;
  bases?: Files[];
  workloads?: string[];
  /** What happens outside git after the stable commit has been read. */
  between?(): Promise<void>;
}

/** Reverts the Deployment `web`. `files` has the text of each changed file, and `reads` counts the trees read. */
export async function revert({
  stable,
  failed,
  tip = failed,
  bases = [stable],
  workloads = ["web"],
  between,
  ...options
}: RevertScenario) {
  const reader = createSourceReader(options);
  const sources = [await reader.read(treeOf(stable))];
  await between?.();
  sources.push(await reader.read(treeOf(failed)));
  const errors = sources.flatMap(({ findings }) => findings).filter(({ severity }) => severity === "error");
  if (errors.length > 0) throw new Error(JSON.stringify(errors));
  let reads = 0;
  const counting = (inner: SourceReader): SourceReader => ({
    renderers: inner.renderers,
    remote: inner.remote,
    fork: () => counting(inner.fork()),
    read(tree) {
      reads++;
      return inner.read(tree);
    },
  });
  const result = await proveRevert({
    request: requestFor(sources[0], sources[1], workloads),
    reader: counting(reader),
    path: options.path ?? ".",
    tip: treeOf(tip),
    bases: bases.map(treeOf),
  });
  const changes = result.outcome === "proven" ? result.changes : new Map<string, Buffer | null>();
  const files = Object.fromEntries([...changes].map(([path, bytes]) => [path, bytes?.toString() ?? null]));
  return { ...result, changes, files, reads } as typeof result & {
    changes: typeof changes;
    files: typeof files;
    reads: number;
    reason?: string;
  };
}

/** A Deployment whose pods take their environment from these. */
export function usingConfig(workload, ...sources: { kind: string; metadata: { name: string } }[]) {
  const envFrom = sources.map(({ kind, metadata }) => ({
    [kind === "Secret" ? "secretRef" : "configMapRef"]: { name: metadata.name },
  }));
  return withValue(workload, ["spec", "template", "spec", "containers", 0, "envFrom"], envFrom);
}
