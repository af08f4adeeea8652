import { Problem, type SourceLocation } from "../../../base/problem.ts";
import type { ValuePath } from "../../../base/value.ts";
import { placeOf } from "../../../yaml/file.ts";
import { childOf, folderOf, isInside, resolveFrom } from "../../files/paths.ts";
import type { ResolvedTree } from "../../files/resolved-tree.ts";
import type { RendererDocument } from "../port.ts";
import { CHART_NAME, type HelmChartSpec } from "./schema.ts";

/** A valid HelmChart document. */
export type HelmRelease = RendererDocument<HelmChartSpec>;

export interface RemoteChart {
  repository: string;
  name: string;
  version: string;
}

export type ChartSource = { remote: RemoteChart } | { archive: string } | { folder: string };

export function placeInSpec({ document }: HelmRelease, ...path: ValuePath): SourceLocation {
  return placeOf(document, ["spec", ...path]);
}

function pathOf(release: HelmRelease, relative: string, at: SourceLocation): string {
  const path = resolveFrom(folderOf(release.document.at.file), relative);
  if (path !== undefined) return path;
  throw new Problem(`${relative} is outside the repository`, { at, remedy: "Give a path relative to this file." });
}

export function chartSourceOf(release: HelmRelease, tree: ResolvedTree): ChartSource {
  const { chart, repository, version } = release.spec;
  const at = placeInSpec(release, "chart");
  if (repository) {
    if (version && CHART_NAME.test(chart)) return { remote: { repository, name: chart, version } };
    throw new Problem("a chart from a repository needs a plain name and a version", {
      at,
      remedy: "Write, for example, chart: web and version: 1.4.2.",
    });
  }
  if (version) {
    throw new Problem("version is only for a chart from a repository", {
      at: placeInSpec(release, "version"),
      remedy: "Add repository, or remove it.",
    });
  }
  const path = pathOf(release, chart, at);
  if (tree.files.has(path)) return { archive: path };
  if (tree.files.has(childOf(path, "Chart.yaml"))) return { folder: path };
  throw new Problem(`${childOf(path, "Chart.yaml")} does not exist`, {
    at,
    remedy: "Give the chart's folder relative to this file, or add repository and version.",
  });
}

export function valuesFilesOf(release: HelmRelease, tree: ResolvedTree): string[] {
  return release.spec.valuesFiles.map((relative, index) => {
    const at = placeInSpec(release, "valuesFiles", index);
    const path = pathOf(release, relative, at);
    if (tree.files.has(path)) return path;
    throw new Problem(`${path} does not exist`, { at, remedy: "Give a path relative to this file." });
  });
}

export function filesUnder(folder: string, tree: ResolvedTree): string[] {
  const broken = [...tree.brokenLinks].find(([path]) => isInside(path, folder))?.[1];
  if (broken) throw new Problem(broken.message, broken);
  return [...tree.files.keys()].filter((path) => isInside(path, folder));
}
