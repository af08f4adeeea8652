// What a unit that cannot be read would give is not known. This tells which objects the commit's files still name, so
// that one which has been moved into such a unit is not taken for removed.
import type { ObjectRef } from "../../base/object.ts";
import { hasYamlExtension } from "../files/paths.ts";
import type { ReadCache } from "../files/read-cache.ts";
import type { ResolvedTree } from "../files/resolved-tree.ts";
import type { Source } from "../port.ts";

/** The values of all `kind` and `name` fields in a file. They are found in its text, since it may not parse. */
export interface FileMentions {
  kinds: ReadonlySet<string>;
  names: ReadonlySet<string>;
}

const FIELD = /\b(kind|name|releaseName|fullnameOverride)["']?:[ \t]*["']?(\w(?:[\w.:-]*\w)?)/g;
/** Kinds of documents that give objects of other kinds, with names that contain their own. */
const GENERATING_KINDS = ["HelmChart", "HelmRelease", "Application", "Kustomization"];
const MAX_FILES_AT_ONCE = 200;

function mentionsIn(text: string): FileMentions {
  const [kinds, names] = [new Set<string>(), new Set<string>()];
  for (const [, field, value = ""] of text.matchAll(FIELD)) (field === "kind" ? kinds : names).add(value);
  if (/^(configMapGenerator|secretGenerator|helmCharts):/m.test(text)) kinds.add("Kustomization");
  return { kinds, names };
}

async function readMentions(tree: ResolvedTree, cache: ReadCache<FileMentions>): Promise<Map<string, FileMentions>> {
  const paths = [...tree.files.keys()].filter(hasYamlExtension).sort();
  const idOf = (path: string): string => tree.files.get(path)?.id ?? "";
  const unread = paths.filter((path) => !cache.get(path, idOf(path)));
  for (let from = 0; from < unread.length; from += MAX_FILES_AT_ONCE) {
    const some = unread.slice(from, from + MAX_FILES_AT_ONCE);
    const contents = await tree.read(some);
    for (const [index, path] of some.entries()) {
      const bytes = contents[index];
      cache.set(path, idOf(path), mentionsIn(Buffer.isBuffer(bytes) ? bytes.toString() : ""));
    }
  }
  return new Map(paths.map((path) => [path, cache.get(path, idOf(path)) as FileMentions]));
}

/** The parts of a name that may be what a file calls the object, before a prefix, a suffix or a hash is added. */
function stemsOf(name: string): string[] {
  const words = name.split("-");
  return words.flatMap((_, from) =>
    words.slice(from).map((__, count) => words.slice(from, from + count + 1).join("-")),
  );
}

/** A false match only delays a deletion, so every file counts, whether or not a unit is known to read it. */
export async function indexManifests(
  tree: ResolvedTree,
  cache: ReadCache<FileMentions>,
  { objects, units }: Pick<Source, "objects" | "units">,
): Promise<NonNullable<Source["findManifest"]>> {
  const files = [...(await readMentions(tree, cache))];
  // The name of something that could be read says nothing about other objects whose names contain it.
  const readable = new Set([
    ...[...objects.values()].map(({ object }) => object.metadata.name),
    ...[...(units?.values() ?? [])].flatMap(({ id, failure }) => (failure ? [] : id.split("/").slice(-1))),
  ]);
  return ({ kind, name }: ObjectRef) => {
    const stems = stemsOf(name).filter((stem) => !readable.has(stem));
    return files.find(([, { kinds, names }]) => {
      if (kinds.has(kind) && names.has(name)) return true;
      const mayGiveKind = kinds.has(kind) || GENERATING_KINDS.some((one) => kinds.has(one));
      return mayGiveKind && stems.some((stem) => names.has(stem));
    })?.[0];
  };
}
