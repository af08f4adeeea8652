import { type Finding, Problem } from "../../../base/problem.ts";
import { differences, type Fields, formatPath, isEqual, scalarsOf, valueAt } from "../../../base/value.ts";
import { type ParsedFile, parseFile } from "../../../yaml/file.ts";
import { toJson } from "../../../yaml/print.ts";
import { readFiles } from "../../files/resolved-tree.ts";
import { markDecrypted } from "../../sops/open.ts";
import type { DocumentBatch } from "../batch.ts";
import type { RenderContext } from "../port.ts";
import { redactStderr } from "../stderr.ts";
import { type Workspace, withWorkspace } from "../workspace.ts";
import type { ChartLayout } from "./layout.ts";
import { type HelmRelease, placeInSpec, type RemoteChart } from "./release.ts";
import { loadValues } from "./values.ts";

export interface TemplateRequest {
  release: HelmRelease;
  layout: ChartLayout;
  valuesFiles: string[];
  pull(chart: RemoteChart): Promise<Buffer>;
}

interface ChartOutput {
  objects: unknown[];
  findings: Finding[];
}

async function chartFiles({ layout, pull }: TemplateRequest, { tree }: RenderContext): Promise<Map<string, Buffer>> {
  const local = await readFiles(
    tree,
    [...layout.files.values()].filter((source) => typeof source === "string"),
  );
  const files = new Map<string, Buffer>();
  for (const [path, source] of layout.files) {
    files.set(path, typeof source === "string" ? (local.get(source) as Buffer) : await pull(source));
  }
  return files;
}

function argumentsFor({ release: { name, namespace, spec }, layout }: TemplateRequest): string[] {
  return [
    "template",
    `--namespace=${namespace}`,
    // Values go on standard input, so that decrypted ones never reach the disk.
    "--values=-",
    "--skip-tests",
    // A values schema may refer to any URL or local file, and Helm would load it.
    "--skip-schema-validation",
    ...(spec.includeCrds ? ["--include-crds"] : []),
    ...(spec.kubeVersion ? [`--kube-version=${spec.kubeVersion}`] : []),
    ...spec.apiVersions.map((version) => `--api-versions=${version}`),
    "--",
    name,
    `./${layout.chart}`,
  ];
}

const describe = (object: unknown): string => `${valueAt(object, ["kind"])}/${valueAt(object, ["metadata", "name"])}`;

function hookEvents(object: unknown): string[] {
  const events = valueAt(object, ["metadata", "annotations", "helm.sh/hook"]);
  return typeof events === "string" ? events.split(",").map((event) => event.trim()) : [];
}

/** Belay has no install or upgrade step for hooks to run in. Delete, rollback and test hooks are never applied. */
function filterHooks({ documents }: ParsedFile, release: HelmRelease): ChartOutput {
  const all = documents.map(({ value }) => value);
  const hooks = all.filter((object) => hookEvents(object).some((event) => /-(install|upgrade)$/.test(event)));
  const objects = all.filter((object) => hookEvents(object).length === 0);
  if (release.spec.hooks === "apply") return { objects: [...objects, ...hooks], findings: [] };
  if (release.spec.hooks === "skip" || hooks.length === 0) return { objects, findings: [] };
  const message = `Helm hooks are left out: ${hooks.map(describe).join(", ")}`;
  const remedy = "Set hooks: apply to apply them as ordinary objects, or hooks: skip.";
  return { objects, findings: [{ severity: "warning", message, remedy, at: release.document.at }] };
}

/** Random output would change passwords and restart pods on every render, and no revert could be proven. */
function requireRepeatable(first: unknown[], second: unknown[], release: HelmRelease): void {
  const [difference] = differences(first, second);
  if (!difference) return;
  const [index, ...path] = difference;
  const where =
    index === undefined ? "its list of objects" : `${formatPath(path)} of ${describe(valueAt(first, [index]))}`;
  throw new Problem(`the chart's output is random: ${where} differs between two runs`, {
    at: release.document.at,
    remedy: "Set the value that the chart would generate, in a SOPS values file if it is secret.",
  });
}

async function render(workspace: Workspace, request: TemplateRequest, values: Fields): Promise<ChartOutput> {
  const { release } = request;
  const { at } = release.document;
  const result = await workspace.run({ program: "helm", args: argumentsFor(request), input: toJson(values) });
  if ("stderr" in result) {
    const stderr = redactStderr(
      result.stderr,
      [...scalarsOf(values)].map(([value]) => String(value)),
    ).replace(/\s*Use --debug flag.*/, "");
    throw new Problem(`helm failed: ${stderr}`, {
      at: placeInSpec(release, "chart"),
      remedy: "Run helm template to see more.",
    });
  }
  const parsed = parseFile(at.file, result.output, { isRendered: true });
  const [error] = parsed.findings;
  if (error) throw new Problem(`in the chart's output, ${error.message}`, { at, remedy: error.remedy });
  return filterHooks(parsed, release);
}

/**
 * Any output that differs when the secrets are replaced was computed from them, hashes included. If the chart fails
 * with the dummy values, the result is empty, so that all of its output counts as secret.
 */
async function renderWithDummySecrets(
  workspace: Workspace,
  request: TemplateRequest,
  dummyValues: Fields,
): Promise<Map<string, unknown>> {
  try {
    const { objects } = await render(workspace, request, dummyValues);
    return new Map(objects.map((object) => [describe(object), object]));
  } catch (error) {
    if (error instanceof Problem && error.exitCode === 1) return new Map();
    throw error;
  }
}

/** Runs `helm template` on a copy of only the chart's files. */
export async function templateChart(request: TemplateRequest, context: RenderContext): Promise<DocumentBatch> {
  const { release } = request;
  const { at } = release.document;
  const { values, withDummySecrets, findings } = await loadValues(release, request.valuesFiles, context);
  if (findings.some(({ severity }) => severity === "error")) return { documents: [], findings };
  return withWorkspace(await chartFiles(request, context), context, async (workspace) => {
    const output = await render(workspace, request, values);
    requireRepeatable(output.objects, (await render(workspace, request, values)).objects, release);
    const others = isEqual(values, withDummySecrets)
      ? undefined
      : await renderWithDummySecrets(workspace, request, withDummySecrets);
    const documents = output.objects.map((value) =>
      markDecrypted({ value, at }, others ? others.get(describe(value)) : value),
    );
    return { documents, findings: [...findings, ...output.findings], namespace: release.namespace };
  });
}
