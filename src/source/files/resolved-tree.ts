import { type Finding, Problem } from "../../base/problem.ts";
import type { Tree, TreeFile } from "../../git/port.ts";
import { tooLargeFinding } from "../../yaml/file.ts";
import { LIMITS } from "../../yaml/limits.ts";
import { childOf, folderOf, isInside } from "./paths.ts";

/** A tree with its symlinks followed. They are resolved among the tree's own paths, so none can lead outside. */
export interface ResolvedTree {
  files: ReadonlyMap<string, TreeFile>;
  hasLinks: boolean;
  /** Symlinks that lead to nothing in the tree. */
  brokenLinks: ReadonlyMap<string, Finding>;
  /** The path with every symlink resolved. */
  realPath(path: string): string;
  /** `maxBytes` is by default the limit for a file. */
  read(paths: readonly string[], maxBytes?: number): Promise<(Buffer | { tooLarge: number })[]>;
}

const MAX_LINK_HOPS = 40;
const MAX_TARGET_BYTES = 4096;

/** Resolves every symlink in a path. Returns undefined when the path leaves the tree or the links form a loop. */
function resolve(path: string, targets: ReadonlyMap<string, string>): string | undefined {
  const ahead = path.split("/");
  let reached = "";
  let hops = 0;
  for (let name = ahead.shift(); name !== undefined; name = ahead.shift()) {
    if (name === "" || name === ".") continue;
    if (name === ".." && reached === "") return undefined;
    const next = name === ".." ? folderOf(reached) : childOf(reached, name);
    const target = targets.get(next);
    if (target === undefined) reached = next;
    else if (target.startsWith("/") || ++hops > MAX_LINK_HOPS) return undefined;
    else ahead.unshift(...target.split("/"));
  }
  return reached;
}

async function readTargets(tree: Tree, links: string[]): Promise<Map<string, string>> {
  const targets = links.length > 0 ? await tree.read(links, MAX_TARGET_BYTES) : [];
  return new Map(links.map((link, at) => [link, Buffer.isBuffer(targets[at]) ? targets[at].toString() : "/"]));
}

function followLinks(
  tree: Tree,
  targets: ReadonlyMap<string, string>,
): Pick<ResolvedTree, "brokenLinks"> & { realPaths: Map<string, string> } {
  const realPaths = new Map<string, string>();
  const brokenLinks = new Map<string, Finding>();
  let linkedFiles = 0;
  /** Adds the target of `link` under `path`. Returns a message if the link is broken. */
  const expand = (path: string, link: string, followed: readonly string[]): string | undefined => {
    const real = resolve(link, targets);
    if (real === undefined) return "the symlink leads outside the repository, or in a circle";
    if (tree.files.has(real)) realPaths.set(path, real);
    if (tree.files.has(real) || followed.includes(link) || isInside(link, real)) return undefined;
    const inside =
      linkedFiles > LIMITS.linkedFiles ? [] : [...tree.files.keys()].filter((file) => isInside(file, real));
    linkedFiles += inside.length;
    if (linkedFiles > LIMITS.linkedFiles) return `symlinks to folders add over ${LIMITS.linkedFiles} files`;
    for (const file of inside) {
      const linked = path + file.slice(real.length);
      if (targets.has(file)) follow(linked, file, [...followed, link]);
      else realPaths.set(linked, file);
    }
    return inside.length === 0 ? "the symlink leads to nothing in the repository" : undefined;
  };
  const follow = (path: string, link: string, followed: readonly string[]): void => {
    const message = expand(path, link, followed);
    const remedy = "Point it at something in the repository, or list it in .belayignore.";
    if (message) brokenLinks.set(path, { severity: "error", message, remedy, at: { file: link } });
  };
  for (const link of targets.keys()) follow(link, link, []);
  return { realPaths, brokenLinks };
}

export async function resolveTree(tree: Tree): Promise<ResolvedTree> {
  const links: string[] = [];
  tree.files.forEach(({ mode }, path) => {
    if (mode === "symlink") links.push(path);
  });
  const { realPaths, brokenLinks } = followLinks(tree, await readTargets(tree, links));
  const realPath = (path: string): string => realPaths.get(path) ?? path;
  const read: ResolvedTree["read"] = async (paths, maxBytes = LIMITS.fileBytes) =>
    paths.length > 0 ? tree.read(paths.map(realPath), maxBytes) : [];
  if (links.length === 0) return { files: tree.files, hasLinks: false, brokenLinks, realPath, read };
  const files = new Map(tree.files);
  for (const link of links) files.delete(link);
  for (const [path, target] of realPaths) files.set(path, tree.files.get(target) as TreeFile);
  return { files, hasLinks: true, brokenLinks, realPath, read };
}

/** The bytes of each path. Throws a Problem if a file is over the size limit. */
export async function readFiles(tree: ResolvedTree, paths: readonly string[]): Promise<Map<string, Buffer>> {
  const contents = await tree.read(paths);
  return new Map(
    contents.map((bytes, index) => {
      const path = paths[index] as string;
      if (Buffer.isBuffer(bytes)) return [path, bytes];
      const finding = tooLargeFinding(path, bytes.tooLarge);
      throw new Problem(finding.message, finding);
    }),
  );
}
