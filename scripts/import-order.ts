// The order of the folders in src/, and the check that imports keep to it.
import { posix } from "node:path";

/** A folder may import only folders on later lines. docs/architecture.md says what each one holds. */
export const LAYERS: readonly (readonly string[])[] = [
  ["cli"],
  ["demo", "simulate", "web"],
  ["server", "sandbox"],
  ["controller"],
  ["plan", "init", "notify"],
  ["compat"],
  ["journal"],
  ["gitedit"],
  ["release"],
  ["sync"],
  ["source"],
  ["analysis", "traffic", "hooks"],
  ["policy"],
  ["git", "cluster", "yaml"],
  ["base"],
];

/** Both paths are relative to src/. */
interface Import {
  file: string;
  line: number;
  target: string;
}

/** Static, type-only, side-effect and dynamic imports of a relative path, and re-exports. */
const RELATIVE_IMPORT = /\b(?:from|import)\s*\(?\s*["'](\.\.?\/[^"']+)["']/g;

function importsOf(file: string, text: string): Import[] {
  return [...text.matchAll(RELATIVE_IMPORT)].map((match) => ({
    file,
    line: text.slice(0, match.index).split("\n").length,
    target: posix.join(posix.dirname(file), match[1] as string),
  }));
}

const describe = ({ file, line, target }: Import): string => `src/${file}:${line} imports ${posix.join("src", target)}`;
const topFolderOf = (path: string): string => path.split("/")[0] as string;
const layerOf = (folder: string): number => LAYERS.findIndex((layer) => layer.includes(folder));

function layerErrors(imports: readonly Import[]): string[] {
  return imports.flatMap((one) => {
    const [from, to] = [topFolderOf(one.file), topFolderOf(one.target)];
    if (from === to || layerOf(to) > layerOf(from)) return [];
    return [`${describe(one)}, but ${from}/ may import only the folders below it`];
  });
}

/** The two subfolders of one parent that the import connects, if it does. */
function siblingsOf({ file, target }: Import): [string, string] | undefined {
  const [from, to] = [file, target].map((path) => path.split("/").slice(0, -1)) as [string[], string[]];
  const depth = from.findIndex((name, index) => name !== to[index]);
  if (depth < 1 || depth >= to.length) return undefined;
  return [from.slice(0, depth + 1).join("/"), to.slice(0, depth + 1).join("/")];
}

/** Subfolders have no fixed order, but may not import each other in a cycle. */
function cycleErrors(imports: readonly Import[]): string[] {
  const edges = new Map<string, Map<string, Import>>();
  for (const one of imports) {
    const [from, to] = siblingsOf(one) ?? [];
    if (from && to) edges.set(from, (edges.get(from) ?? new Map()).set(to, one));
  }
  const errors: string[] = [];
  const visited = new Set<string>();
  const visit = (folder: string, path: readonly { folder: string; via: Import }[]): void => {
    const start = path.findIndex((step) => step.folder === folder);
    if (start >= 0) {
      const steps = path.slice(start).map(({ via }) => `\n  ${describe(via)}`);
      errors.push(`these imports make a cycle of folders:${steps.join("")}`);
    }
    if (visited.has(folder)) return;
    visited.add(folder);
    for (const [next, via] of edges.get(folder) ?? []) visit(next, [...path, { folder, via }]);
  };
  for (const folder of edges.keys()) visit(folder, []);
  return errors;
}

/** `sources` holds the text of each source file, by its path relative to src/. */
export function checkImportOrder(sources: ReadonlyMap<string, string>): string[] {
  const unlisted = [...new Set([...sources.keys()].map(topFolderOf))].filter((folder) => layerOf(folder) < 0);
  if (unlisted.length > 0)
    return unlisted.map((folder) => `src/${folder} is not in LAYERS, in scripts/import-order.ts`);
  const imports = [...sources].flatMap(([file, text]) => importsOf(file, text));
  return [...layerErrors(imports), ...cycleErrors(imports)];
}
