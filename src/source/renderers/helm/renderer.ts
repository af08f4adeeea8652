// Renders the chart of each HelmChart document with `helm template`.
import { digest } from "../../../base/digest.ts";
import { childOf, enclosingFolder, folderOf, nameOf, parentFoldersOf } from "../../files/paths.ts";
import { catchAsFinding, type DocumentBatch } from "../batch.ts";
import type { Renderer, RenderPass } from "../port.ts";
import { proposeImageEdits } from "./image.ts";
import { resolveChartLayout } from "./layout.ts";
import { chartSourceOf, type HelmRelease, placeInSpec, type RemoteChart, valuesFilesOf } from "./release.ts";
import { type HelmChartSpec, helmChartSpec } from "./schema.ts";

function download(chart: RemoteChart, release: HelmRelease, pass: RenderPass): Promise<Buffer> {
  return pass.downloads.ensure(digest(chart), "", async () => {
    const { pullChart } = await import("./pull.ts");
    return pullChart(chart, placeInSpec(release, "chart"), pass);
  });
}

async function renderRelease(release: HelmRelease, pass: RenderPass): Promise<DocumentBatch> {
  const { tree } = pass;
  const valuesFiles = valuesFilesOf(release, tree);
  pass.consume(valuesFiles);
  const chart = chartSourceOf(release, tree);
  if ("folder" in chart) pass.consume([childOf(chart.folder, "Chart.yaml")]);
  const layout = await resolveChartLayout(chart, pass);
  const paths = [...valuesFiles];
  for (const source of layout.files.values()) {
    if (typeof source === "string") paths.push(source);
    // Reading a download keeps it cached, so that a later change of values, as in a revert, needs no chart server.
    else pass.downloads.get(digest(source), "");
  }
  pass.consume(paths);

  const { name, namespace, spec, document, declaredIn } = release;
  const fingerprint = digest([spec, document.at, document.decrypted, declaredIn, pass.fingerprint(paths)]);
  return pass.batches.ensure(`${namespace}/${name}`, fingerprint, async () => {
    const { templateChart } = await import("./template.ts");
    const pull = (remote: RemoteChart): Promise<Buffer> => download(remote, release, pass);
    const batch = await templateChart({ release, layout, valuesFiles, pull }, pass);
    const inputs = [...declaredIn, ...paths.map(tree.realPath)];
    return { ...batch, origin: { via: helm.name, root: document.at.file, inputs } };
  });
}

function reportUnusedCharts(pass: RenderPass): void {
  const folders = new Set(pass.files.map(folderOf));
  for (const file of pass.files) {
    if (pass.isConsumed(file) || enclosingFolder(folderOf(file), folders) !== undefined) continue;
    pass.report({
      severity: "notice",
      message: "the chart is not applied",
      remedy: "Declare it with a HelmChart document.",
      at: { file: pass.tree.realPath(file) },
    });
  }
}

export const helm: Renderer<HelmChartSpec> = {
  name: "helm",
  selects: (path) => nameOf(path) === "Chart.yaml",
  // A chart's files are not manifests, and they give objects only when a document declares the chart.
  async renderFiles(pass): Promise<DocumentBatch[]> {
    for (const file of pass.files) pass.claimFolder(folderOf(file));
    return [];
  },
  documents: {
    kind: "HelmChart",
    schema: helmChartSpec,
    async render(releases, pass): Promise<DocumentBatch[]> {
      const batches: DocumentBatch[] = [];
      for (const release of releases) {
        batches.push(await catchAsFinding(release.document.at, () => renderRelease(release, pass)));
      }
      reportUnusedCharts(pass);
      return batches;
    },
  },
  proposeImageEdits,
  describeInput(path, exists) {
    const isInChart = [...parentFoldersOf(path)].some((folder) => exists(childOf(folder, "Chart.yaml")));
    return { isTemplate: isInChart && path.includes("templates/"), isImplicit: isInChart };
  },
};
