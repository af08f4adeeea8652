// Holds an Application to the limits of its AppProject, so that it can do no more under Belay than under Argo CD.
import { globMatcher } from "../../base/glob.ts";
import { describeRef, groupOf, type ObjectRef } from "../../base/object.ts";
import type { Finding } from "../../base/problem.ts";
import { type Fields, fieldsOf, itemsOf, valueAt } from "../../base/value.ts";
import { API_VERSION } from "../../source/documents/documents.ts";
import type { ForeignDocument } from "../../source/port.ts";
import type { InterpretContext, InterpretedUnit } from "../../source/units/port.ts";
import { placeOf } from "../../yaml/file.ts";
import { repositoryId } from "../this-repository.ts";
import type { Application } from "./schema.ts";

/** Limits that depend on Argo CD's own clock, keys or accounts. */
const UNSUPPORTED = ["syncWindows", "signatureKeys", "sourceIntegrity", "destinationServiceAccounts"];

const matches = (pattern: unknown, text: string, crossesSlashes = true): boolean =>
  globMatcher(String(pattern ?? ""), { crossesSlashes })(text);
const isDenial = (pattern: unknown): boolean => String(pattern).startsWith("!");

/** A pattern that starts with `!` allows all that it does not match, and denies what it does. */
function fits(pattern: unknown, test: (pattern: string) => boolean): boolean {
  return isDenial(pattern) ? !test(String(pattern).slice(1)) : test(String(pattern ?? ""));
}

function allowsRepository({ sourceRepos }: Fields, url: string): boolean {
  const test = (pattern: string): boolean =>
    pattern === "*" || matches(repositoryId(pattern), repositoryId(url), false);
  const patterns = itemsOf(sourceRepos);
  return patterns.some((one) => fits(one, test)) && patterns.filter(isDenial).every((one) => fits(one, test));
}

function allowsNamespace({ destinations }: Fields, namespace: string): boolean {
  const isHere = ({ server, name }: Fields): boolean =>
    fits(server, (pattern) => matches(pattern, "https://kubernetes.default.svc")) ||
    fits(name, (pattern) => matches(pattern, "in-cluster"));
  const all = itemsOf(destinations).map(fieldsOf);
  const fitsNamespace = (one: Fields): boolean => fits(one.namespace, (pattern) => matches(pattern, namespace));
  const denies = (one: Fields): boolean =>
    isHere(one)
      ? isDenial(one.namespace) && !fitsNamespace(one)
      : [one.server, one.name].some(isDenial) && fitsNamespace(one);
  return all.some((one) => isHere(one) && fitsNamespace(one)) && !all.some(denies);
}

function isListed(list: unknown, { apiVersion, kind, name }: ObjectRef): boolean {
  return itemsOf(list)
    .map(fieldsOf)
    .some(
      (one) => matches(one.group, groupOf(apiVersion)) && matches(one.kind, kind) && matches(one.name ?? "*", name),
    );
}

/** With no cluster to ask, a custom kind is known to be cluster-scoped only by its name. */
function allowsObject(project: Fields, object: ObjectRef): boolean {
  const { namespace, kind } = object;
  if (namespace === undefined || /^Cluster[A-Z]/.test(kind)) {
    return isListed(project.clusterResourceWhitelist, object) && !isListed(project.clusterResourceBlacklist, object);
  }
  const isOnWhitelist =
    itemsOf(project.namespaceResourceWhitelist).length === 0 || isListed(project.namespaceResourceWhitelist, object);
  return isOnWhitelist && !isListed(project.namespaceResourceBlacklist, object) && allowsNamespace(project, namespace);
}

/** Whether the project lets its applications make themselves cluster administrators. */
function isUnlimited(project: Fields): boolean {
  return allowsObject(project, { apiVersion: "rbac.authorization.k8s.io/v1", kind: "ClusterRoleBinding", name: "*" });
}

/**
 * Whether Belay would act on the document with no limits. Its own and Flux's can include other objects, run Jobs or read
 * Secrets. An Application can name any project, which Argo CD accepts only in its own namespace.
 */
function escapesLimits({ apiVersion, kind, namespace }: ObjectRef, argoNamespace: string): boolean {
  if (groupOf(apiVersion) === "argoproj.io" && /^(Application(Set)?|AppProject)$/.test(kind))
    return namespace !== argoNamespace;
  return apiVersion === API_VERSION || /^(kustomize|helm)\.toolkit\./.test(apiVersion);
}

function findViolation(
  project: Fields,
  argoNamespace: string,
  { spec }: Application,
  declared: readonly ObjectRef[],
): string | undefined {
  const unsupported = UNSUPPORTED.find((field) => Object.keys(project[field] ?? {}).length > 0);
  if (unsupported) return `has ${unsupported}, which Belay cannot honour`;
  const sources = spec.sources.length === 0 && spec.source ? [spec.source] : spec.sources;
  if (!sources.every(({ repoURL }) => allowsRepository(project, repoURL)))
    return "does not allow the source's repository";
  const { namespace } = spec.destination;
  if (namespace && !allowsNamespace(project, namespace)) return `does not allow the namespace ${namespace}`;
  const refused = declared.find(
    (object) => !allowsObject(project, object) || (escapesLimits(object, argoNamespace) && !isUnlimited(project)),
  );
  return refused && `does not allow ${describeRef(refused)}`;
}

const REMEDY =
  "Change the application or the project. For time windows and signed commits, Belay has its own settings.";

/**
 * The project may be anywhere in the commit, so it is looked for once all is read. The cluster's counts too, unless the
 * commit has one outside every application: an application could otherwise widen its own limits.
 */
export async function projectCheck(
  document: ForeignDocument,
  application: Application,
  context: InterpretContext,
): Promise<InterpretedUnit["verify"]> {
  const name = application.spec.project || "default";
  const isNamed = (value: unknown): boolean => valueAt(value, ["metadata", "name"]) === name;
  const inCommit = (): ForeignDocument[] => context.documentsOf("AppProject").filter(({ value }) => isNamed(value));
  const isSettledByCommit = (): boolean => inCommit().some(({ unit }) => !unit?.includes("/Application/"));
  const query = { apiVersion: "argoproj.io/v1alpha1", kind: "AppProject" };
  const found = isSettledByCommit() ? undefined : await context.findLive(query);
  const error = (problem: string, remedy: string): Finding => ({
    severity: "error",
    message: `Application ${application.metadata.name}: its project ${name} ${problem}`,
    remedy,
    at: placeOf(document, ["spec", "project"]),
  });
  return (declared): Finding[] => {
    const live = isSettledByCommit() ? undefined : found;
    if (live?.refusal)
      return [error(`cannot be read: ${live.refusal}`, "Let Belay list AppProjects, or commit it under --path.")];
    const projects = [
      ...inCommit().map(({ value }) => ({ value, place: "" })),
      ...(live?.objects ?? []).filter(isNamed).map((value) => ({ value, place: "in the cluster " })),
    ];
    // Argo CD creates the default project by itself, with no limits.
    if (projects.length === 0 && name !== "default") {
      const remedy = "Commit it in a folder that is read.";
      if (live) return [error("is neither in the repository nor in the cluster", remedy)];
      const message = `the AppProject ${name} is not in the repository, so its limits are not checked here. belay run and belay plan take it from the cluster, and fail its applications if it is not there`;
      return [{ severity: "warning", message, remedy }];
    }
    return projects.flatMap(({ value, place }) => {
      const argoNamespace = String(valueAt(value, ["metadata", "namespace"]) ?? document.namespace);
      const violation = findViolation(fieldsOf(valueAt(value, ["spec"])), argoNamespace, application, declared);
      return violation ? error(`${place}${violation}`, REMEDY) : [];
    });
  };
}
