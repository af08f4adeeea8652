import { Problem } from "../../../base/problem.ts";
import { type Fields, fieldsOf, itemsOf } from "../../../base/value.ts";
import type { ParsedFile } from "../../../yaml/file.ts";
import { childOf, resolveFrom } from "../../files/paths.ts";
import type { ResolvedTree } from "../../files/resolved-tree.ts";
import { type ChartSource, filesUnder, type RemoteChart } from "./release.ts";
import { CHART_NAME, EXACT_VERSION, REPOSITORY_URL } from "./schema.ts";

/** A chart with its dependencies in place. `files` maps each path that Helm sees to a committed file or a download. */
export interface ChartLayout {
  /** The path to give Helm. */
  chart: string;
  files: Map<string, string | RemoteChart>;
}

export interface LayoutContext {
  tree: ResolvedTree;
  parse(path: string): Promise<ParsedFile>;
}

const MAX_DEPENDENCY_DEPTH = 8;

async function dependenciesIn(path: string, { tree, parse }: LayoutContext): Promise<Fields[]> {
  if (!tree.files.has(path)) return [];
  const { documents, findings } = await parse(path);
  if (findings[0]) throw new Problem(findings[0].message, findings[0]);
  return itemsOf(fieldsOf(documents[0]?.value).dependencies).map(fieldsOf);
}

/** A version range needs an entry in Chart.lock. Otherwise the same commit could later give different objects. */
function resolveRemoteDependency(dependency: Fields, locked: Fields[], file: string): RemoteChart {
  const [name, repository] = [String(dependency.name), String(dependency.repository)];
  const versions = [dependency, ...locked.filter((entry) => entry.name === name)].map(({ version }) => String(version));
  const version = versions.find((candidate) => EXACT_VERSION.test(candidate));
  if (version && REPOSITORY_URL.test(repository)) return { name, repository, version };
  throw new Problem(`the dependency ${name} is not in charts/, and has no repository URL with an exact version`, {
    at: { file },
    remedy: "Run helm dependency update, and commit Chart.lock or charts/.",
  });
}

async function addFolder(
  folder: string,
  into: string,
  layout: ChartLayout,
  context: LayoutContext,
  depth = 0,
): Promise<void> {
  const file = childOf(folder, "Chart.yaml");
  const inside = filesUnder(folder, context.tree).map((path) => path.slice(childOf(folder, "").length));
  for (const path of inside) layout.files.set(`${into}/${path}`, childOf(folder, path));
  const vendored = inside.map((path) => /^charts\/([^/]+?)(\/Chart\.yaml|-v?\d+\.[^/]*\.tgz)$/.exec(path)?.[1]);
  const locked = await dependenciesIn(childOf(folder, "Chart.lock"), context);
  for (const dependency of await dependenciesIn(file, context)) {
    const { name, repository } = dependency;
    if (typeof name !== "string" || !CHART_NAME.test(name) || typeof repository !== "string") continue;
    if (repository === "" || vendored.includes(name)) continue;
    if (!repository.startsWith("file://")) {
      const remote = resolveRemoteDependency(dependency, locked, file);
      layout.files.set(`${into}/charts/${name}-${remote.version}.tgz`, remote);
      continue;
    }
    const local = resolveFrom(folder, repository.slice("file://".length));
    if (local === undefined || !context.tree.files.has(childOf(local, "Chart.yaml")) || depth >= MAX_DEPENDENCY_DEPTH) {
      const remedy = "Point it at another chart's folder in the repository.";
      throw new Problem(`the dependency ${name} is missing, outside the repository or circular`, {
        at: { file },
        remedy,
      });
    }
    await addFolder(local, `${into}/charts/${name}`, layout, context, depth + 1);
  }
}

export async function resolveChartLayout(source: ChartSource, context: LayoutContext): Promise<ChartLayout> {
  if (!("folder" in source)) {
    return { chart: "chart.tgz", files: new Map([["chart.tgz", "remote" in source ? source.remote : source.archive]]) };
  }
  const layout: ChartLayout = { chart: "chart", files: new Map() };
  await addFolder(source.folder, layout.chart, layout, context);
  return layout;
}
