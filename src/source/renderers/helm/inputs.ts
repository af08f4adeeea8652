// Finds everything that a release is rendered from, without reading more than it takes to tell whether it has changed.
import { digest } from "../../../base/digest.ts";
import { type Finding, Problem, type SourceLocation } from "../../../base/problem.ts";
import { readFiles } from "../../files/resolved-tree.ts";
import { isCiphertext } from "../../sops/format.ts";
import type { RenderOrigin } from "../batch.ts";
import { readConfig } from "../config.ts";
import type { RenderPass } from "../port.ts";
import type { ChartFiles } from "./chart/archive.ts";
import { type ChartSource, resolveChartSource } from "./chart-source.ts";
import { type HelmRelease, namespaceOf, pathFrom, pathInRepository, placeInSpec, releaseNameOf } from "./release.ts";
import type { ReferencedValues, ValueSources } from "./values.ts";

export interface ReleaseInputs {
  /** It is made from secret values too, so it must stay in memory. */
  fingerprint: string;
  chart: ChartSource;
  origin: RenderOrigin;
  findings: Finding[];
  readValues(chartFiles: ChartFiles): Promise<ValueSources>;
}

interface References {
  referenced: ReferencedValues[];
  inputs: string[];
  /** One for each object that only a cluster could give. */
  findings: Finding[];
}

const missingFile = (path: string, at: SourceLocation): Problem =>
  new Problem(`${path} does not exist`, { at, remedy: "Give a path relative to this file." });

function valuesFilesOf(release: HelmRelease, { tree }: RenderPass): string[] {
  return release.spec.valuesFiles.flatMap((given, index) => {
    const at = placeInSpec(release, "valuesFiles", index);
    const path = pathInRepository(release, given, at);
    if (tree.files.has(path)) return path;
    if (release.spec.ignoreMissingValuesFiles) return [];
    throw missingFile(path, at);
  });
}

function parameterFilesOf(release: HelmRelease, { tree }: RenderPass): [index: number, path: string][] {
  return release.spec.parameters.flatMap(({ file }, index) => {
    if (file === undefined) return [];
    const at = placeInSpec(release, "parameters", index, "file");
    const path = pathInRepository(release, file, at);
    if (tree.files.has(path)) return [[index, path] as [number, string]];
    throw missingFile(path, at);
  });
}

async function referencesOf(release: HelmRelease, pass: RenderPass): Promise<References> {
  const result: References = { referenced: [], inputs: [], findings: [] };
  for (const [index, reference] of release.spec.valuesFrom.entries()) {
    const { kind, name, namespace = release.namespace, key, targetPath, literal, optional } = reference;
    const [what, at] = [`the ${kind} ${namespace}/${name}`, placeInSpec(release, "valuesFrom", index)];
    const config = await readConfig({ kind, namespace, name }, pass);
    if (config.state === "unknown") {
      const message = `${what} is not in the commit, so the chart is checked without its values`;
      result.findings.push({ severity: optional ? "notice" : "warning", message, at });
    } else if (config.state === "found" && pass.allowEncrypted && isCiphertext(config.data[key]) && !targetPath) {
      const message = `${what} is encrypted, so the chart is checked without its values`;
      result.findings.push({ severity: "warning", message, remedy: "Give --age-key-file or --sops.", at });
    } else if (config.state === "found" && Object.hasOwn(config.data, key)) {
      result.referenced.push({
        text: config.data[key] as string,
        isSecret: config.isSecret,
        targetPath,
        literal,
        index,
      });
      result.inputs.push(...config.inputs);
    } else if (!optional) {
      const reason = config.state === "found" ? `has no key ${key}` : config.reason;
      throw new Problem(`${what} ${reason}`, {
        at,
        remedy: "Create it, in git or in the cluster, or set optional: true.",
      });
    }
  }
  return result;
}

async function readChartValues(
  release: HelmRelease,
  paths: readonly string[],
  { location }: ChartSource,
  chartFiles: ChartFiles,
): Promise<ValueSources["files"]> {
  const contents = location
    ? await readFiles(
        location.tree,
        paths.filter((path) => location.tree.files.has(path)),
      )
    : chartFiles;
  return paths.flatMap((path, index) => {
    const bytes = contents.get(path);
    if (bytes) return [[path, bytes] as [string, Buffer]];
    if (release.spec.ignoreMissingValuesFiles) return [];
    throw new Problem(`the chart has no file ${release.spec.chartValuesFiles[index]}`, {
      at: placeInSpec(release, "chartValuesFiles", index),
      remedy: "Give a path relative to the chart's folder.",
    });
  });
}

export async function resolveInputs(release: HelmRelease, pass: RenderPass): Promise<ReleaseInputs> {
  const { tree } = pass;
  const { spec, document, declaredIn } = release;
  const valuesFiles = valuesFilesOf(release, pass);
  const parameterFiles = parameterFilesOf(release, pass);
  const paths = [...valuesFiles, ...parameterFiles.map(([, path]) => path)];
  pass.consume(paths);
  const chart = await resolveChartSource(release, pass);
  const inChart = spec.chartValuesFiles.map((given, index) =>
    pathFrom(chart.location?.folder ?? "", given, placeInSpec(release, "chartValuesFiles", index)),
  );
  if (chart.location?.tree === tree) paths.push(...inChart.filter((path) => tree.files.has(path)));
  pass.consume([...paths, ...chart.inputs]);
  const { referenced, inputs, findings } = await referencesOf(release, pass);

  const origin: RenderOrigin = {
    via: "helm",
    root: document.at.file,
    inputs: [...new Set([...declaredIn, ...paths.map(tree.realPath), ...inputs, ...chart.inputs.map(tree.realPath)])],
    release: {
      name: releaseNameOf(release),
      namespace: namespaceOf(release),
      hooks: spec.hooks,
      timeout: spec.timeout,
    },
    ...(chart.remotes.length > 0 && { remotes: chart.remotes }),
  };
  const readValues = async (chartFiles: ChartFiles): Promise<ValueSources> => {
    const contents = await readFiles(tree, paths);
    return {
      files: [
        ...(await readChartValues(release, inChart, chart, chartFiles)),
        ...valuesFiles.map((path): [string, Buffer] => [tree.realPath(path), contents.get(path) as Buffer]),
      ],
      referenced,
      parameterFiles: new Map(parameterFiles.map(([index, path]) => [index, String(contents.get(path))])),
      isComplete: findings.every(({ severity }) => severity === "notice"),
    };
  };
  const { at, decrypted } = document;
  const fingerprint = digest([
    spec,
    at,
    decrypted,
    origin,
    findings,
    referenced,
    chart.fingerprint,
    pass.fingerprint(paths),
  ]);
  return { fingerprint, chart, origin, findings, readValues };
}
