// Converts an Application's source that is a chart.
import { posix } from "node:path";
import { deepEqual } from "../../base/digest.ts";
import { isFields, type ValuePath, valueAt } from "../../base/value.ts";
import { placeOf } from "../../yaml/file.ts";
import { withoutNulls } from "../conversion.ts";
import { addressOf } from "./repositories.ts";
import type { SourceFolder, SourceRequest } from "./request.ts";
import { parseYaml } from "./values.ts";

/** A file of this repository, from its root, or a file that comes with the chart, from the chart's folder. */
type ValuesFile = { inRepository: string } | { inChart: string };

/** Replaces Argo CD's build variables. Those that change with every commit would restart pods, and are refused. */
function withBuildVariables(text: string, field: ValuePath, { unit, application, source }: SourceRequest): string {
  const known = new Map([
    ["ARGOCD_APP_NAME", application.metadata.name],
    ["ARGOCD_APP_NAMESPACE", application.spec.destination.namespace],
    ["ARGOCD_APP_PROJECT_NAME", application.spec.project],
    ["ARGOCD_APP_SOURCE_PATH", source.path],
    ["ARGOCD_APP_SOURCE_REPO_URL", source.repoURL],
    ["ARGOCD_APP_SOURCE_TARGET_REVISION", source.targetRevision],
  ]);
  return text.replace(/\$(?:\$|\{(\w+)\}|(\w+))/g, (_, braced?: string, bare?: string) => {
    const name = braced ?? bare;
    if (name === undefined) return "$";
    if (/^(ARGOCD_APP_REVISION|KUBE_)/.test(name)) {
      unit.report("error", field, `cannot be honoured: Belay does not set ${name}`, "Write the value in git.");
    }
    return known.get(name) ?? "";
  });
}

function locateFile(
  written: string,
  field: ValuePath,
  request: SourceRequest,
  place: SourceFolder | undefined,
): ValuesFile[] {
  const { unit, application, context } = request;
  const [, name, rest = ""] = /^\$([\w-]+)\/(.*)$/.exec(written) ?? [];
  const referred = name === undefined ? undefined : application.spec.sources.find(({ ref }) => ref === name);
  const address = referred ? addressOf(referred.repoURL, referred.targetRevision, context) : place?.address;
  if (name !== undefined && !referred && !name.startsWith("ARGOCD_")) {
    unit.report(
      "error",
      field,
      `refers to $${name}, and no source has that ref`,
      "Add ref to the source that holds the file.",
    );
    return [];
  }
  const file = withBuildVariables(referred ? `/${rest}` : written, field, request);
  const fromRoot = file.startsWith("/") ? posix.normalize(file) : `/${posix.join(place?.folder ?? "", file)}`;
  if (!file.includes("://")) {
    if (!address && (referred || place)) return [{ inRepository: fromRoot }];
    if (deepEqual(address, place?.address)) return [{ inChart: posix.relative(`/${place?.folder ?? ""}`, fromRoot) }];
  }
  const reason = "cannot be honoured: the file is neither in this repository nor in the chart's";
  unit.report(
    "error",
    field,
    reason,
    "Commit a copy of it. If it is here, give the clone a remote with that source's URL.",
  );
  return [];
}

function convertFiles(request: SourceRequest, place: SourceFolder | undefined): void {
  const { unit, source } = request;
  const path = [...request.path, "helm"];
  const files = (source.helm?.valueFiles ?? []).flatMap((file, at) =>
    locateFile(file, [...path, "valueFiles", at], request, place),
  );
  const firstOwn = files.findIndex((file) => "inRepository" in file);
  if (firstOwn >= 0 && files.slice(firstOwn).some((file) => "inChart" in file)) {
    unit.refuse([...path, "valueFiles"], "Belay reads the chart's own files first", "List those before the others.");
  }
  unit.set(
    "chartValuesFiles",
    files.flatMap((file) => ("inChart" in file ? file.inChart : [])),
    ...path,
    "valueFiles",
  );
  unit.set(
    "valuesFiles",
    files.flatMap((file) => ("inRepository" in file ? file.inRepository : [])),
    ...path,
    "valueFiles",
  );

  const parameters = (source.helm?.parameters ?? []).map(({ name, value = "", forceString }, at) => {
    return { name, value: withBuildVariables(value, [...path, "parameters", at], request), forceString };
  });
  const fromFiles = (source.helm?.fileParameters ?? []).flatMap(({ name, path: written }, at) => {
    const field = [...path, "fileParameters", at];
    const [file] = locateFile(written, field, request, place);
    if (file && "inChart" in file) unit.refuse(field, "the file is not in this repository", "Commit a copy of it.");
    return file && "inRepository" in file ? { name, file: file.inRepository } : [];
  });
  unit.set("parameters", [...parameters, ...fromFiles], ...path, "parameters");
}

function convertValues({ unit, source: { helm }, path }: SourceRequest): void {
  const [object, text] = [
    [...path, "helm", "valuesObject"],
    [...path, "helm", "values"],
  ];
  if (helm?.valuesObject) {
    // Taken as written if it is, because a null removes one of the chart's default values.
    const written = valueAt(unit.from.value, object);
    unit.warn(text, "valuesObject takes its place");
    unit.set("values", deepEqual(withoutNulls(written), helm.valuesObject) ? written : helm.valuesObject, ...object);
    return;
  }
  const values = parseYaml(helm?.values ?? "", "helm.values", placeOf(unit.from, text)) ?? {};
  if (isFields(values)) unit.set("values", values, ...text);
  else unit.report("error", text, "must be a mapping", "Write key: value lines.");
}

/** `place` is undefined for a chart from a chart repository. */
export function convertHelm(request: SourceRequest, place: SourceFolder | undefined): "HelmChart" {
  const { unit, application, source, path } = request;
  const { helm, repoURL } = source;
  if (place) {
    unit.set("chart", place.address ? place.folder || "." : `/${place.folder}`, ...path, "path");
    unit.set("git", place.address, ...path, "repoURL");
  } else {
    unit.set("chart", source.chart, ...path, "chart");
    unit.set("repository", repoURL.includes("://") ? repoURL : `oci://${repoURL}`, ...path, "repoURL");
    unit.set("version", source.targetRevision || "*", ...path, "targetRevision");
  }
  unit.set("releaseName", helm?.releaseName || application.metadata.name, ...path, "helm", "releaseName");
  unit.set(
    "targetNamespace",
    helm?.namespace || application.spec.destination.namespace,
    "spec",
    "destination",
    "namespace",
  );
  convertFiles(request, place);
  convertValues(request);
  if (helm?.ignoreMissingValueFiles) unit.set("ignoreMissingValuesFiles", true);
  if (helm?.skipCrds) unit.set("includeCrds", false);
  if (helm?.skipSchemaValidation) unit.set("validateValues", false);
  unit.set("kubeVersion", helm?.kubeVersion, ...path, "helm", "kubeVersion");
  unit.set("apiVersions", helm?.apiVersions, ...path, "helm", "apiVersions");
  unit.passOver(
    [...path, "helm"],
    ["version", "passCredentials", "skipTests"],
    "Belay runs its own helm, and no tests",
  );
  return "HelmChart";
}
