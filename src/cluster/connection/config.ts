// Decides which API server to connect to, and as which user.
import { existsSync } from "node:fs";
import { isIPv6 } from "node:net";
import { delimiter, join } from "node:path";
import { Problem } from "../../base/problem.ts";
import { KubeconfigFiles } from "./kubeconfig-files.ts";
import type { KubeconfigCluster, KubeconfigUser } from "./kubeconfig-schema.ts";

const SERVICE_ACCOUNT_DIRECTORY = "/var/run/secrets/kubernetes.io/serviceaccount";
const CONTEXT_REMEDY = "Correct the kubeconfig, or choose another context with --context.";

export interface ConnectionConfig {
  source: "kubeconfig" | "service-account";
  /** `server` is an http or https URL. */
  cluster: KubeconfigCluster & { server: string };
  user: KubeconfigUser;
  /** Where the user is defined. Refreshed OIDC tokens are saved there. */
  userEntry?: { file: string; name: string };
  /** Says in messages where this configuration came from. */
  origin: string;
}

export interface ConnectionOptions {
  kubeconfig?: string;
  context?: string;
  env: NodeJS.ProcessEnv;
  /** Where a pod's token and certificate authority are mounted. */
  serviceAccountDirectory?: string;
}

/**
 * Uses `--kubeconfig`, else `$KUBECONFIG`, else `~/.kube/config`. In a pod, the service account is used if no flag is
 * given and those files select no cluster. Unlike kubectl, Belay never falls back on localhost:8080.
 */
export function loadConnectionConfig(options: ConnectionOptions): ConnectionConfig {
  const { kubeconfig, context, env } = options;
  const listed = kubeconfig ? [kubeconfig] : [...new Set(env.KUBECONFIG?.split(delimiter).filter(Boolean))];
  const existing = listed.length > 0 ? listed.filter((file) => existsSync(file)) : homeKubeconfig(env);
  const files = KubeconfigFiles.read(existing);
  if (env.KUBERNETES_SERVICE_HOST && !kubeconfig && !context && selectsNoCluster(files)) {
    return fromServiceAccount(env.KUBERNETES_SERVICE_HOST, options);
  }
  if (existing.length > 0) return fromContext(files, context, `kubeconfig ${existing.join(delimiter)}`);
  if (listed.length > 0) {
    throw configProblem(`kubeconfig ${listed[0]} does not exist`, "Name a readable file with --kubeconfig.");
  }
  throw configProblem(
    "no cluster is configured: there is no kubeconfig in KUBECONFIG or at ~/.kube/config",
    'Name one with --kubeconfig, or try "belay demo", which needs no cluster.',
  );
}

/** `.kubeconfig` is the file's former name, which kubectl still reads if there is no `config`. */
function homeKubeconfig(env: NodeJS.ProcessEnv): string[] {
  const home = env.HOME ?? env.USERPROFILE;
  const candidates = home ? ["config", ".kubeconfig"].map((name) => join(home, ".kube", name)) : [];
  return candidates.filter((file) => existsSync(file)).slice(0, 1);
}

/** A misspelled context or cluster does not count. It must be an error, or Belay would deploy to the wrong cluster. */
function selectsNoCluster(files: KubeconfigFiles): boolean {
  const name = files.currentContext();
  const context = files.context(name ?? "");
  return context ? !context.cluster && !files.cluster("") : name === undefined;
}

function fromServiceAccount(host: string, options: ConnectionOptions): ConnectionConfig {
  const { env, serviceAccountDirectory = SERVICE_ACCOUNT_DIRECTORY } = options;
  const tokenFile = join(serviceAccountDirectory, "token");
  if (!existsSync(tokenFile)) {
    throw configProblem(
      `this pod has no service account token at ${tokenFile}`,
      "Set automountServiceAccountToken: true, or name a kubeconfig with --kubeconfig.",
    );
  }
  const server = `https://${isIPv6(host) ? `[${host}]` : host}:${env.KUBERNETES_SERVICE_PORT ?? 443}`;
  return {
    source: "service-account",
    cluster: { server, "certificate-authority": join(serviceAccountDirectory, "ca.crt") },
    user: { tokenFile },
    origin: "this pod's service account",
  };
}

function fromContext(files: KubeconfigFiles, requested: string | undefined, where: string): ConnectionConfig {
  const name = requested || files.currentContext() || "";
  const context = files.context(name);
  if (!context) {
    const names = files.contextNames().join(", ");
    throw configProblem(
      name ? `context "${name}" is not in ${where}` : `${where} has no current context`,
      names ? `Choose one with --context: ${names}.` : "Name a kubeconfig for your cluster with --kubeconfig.",
    );
  }
  const origin = `context "${name}" of ${where}`;
  const cluster = files.cluster(context.cluster ?? "");
  if (!cluster) {
    const named = context.cluster ? `cluster "${context.cluster}", which is not defined` : "no cluster";
    throw configProblem(`${origin} names ${named}`, CONTEXT_REMEDY);
  }
  const { server = "" } = cluster;
  // kubectl takes a bare host:port to be plain HTTP and sends no credentials, since they would travel unencrypted.
  if (/^[^/]+\/?$/.test(server) && URL.canParse(`http://${server}`)) {
    return { source: "kubeconfig", cluster: { ...cluster, server: `http://${server}` }, user: {}, origin };
  }
  if (!/^https?:\/\//i.test(server) || !URL.canParse(server)) {
    throw configProblem(`the server of ${origin} is not an http or https URL`, CONTEXT_REMEDY);
  }
  const userName = context.user ?? "";
  const found = files.user(userName);
  // Over HTTPS kubectl would prompt for a password here. Over plain HTTP, as to `kubectl proxy`, it needs no user.
  if (userName && !found && /^https/i.test(server)) {
    throw configProblem(`${origin} names user "${userName}", who is not defined`, CONTEXT_REMEDY);
  }
  const userEntry = found && { file: found.file, name: userName };
  return { source: "kubeconfig", cluster: { ...cluster, server }, user: found?.user ?? {}, userEntry, origin };
}

function configProblem(message: string, remedy: string): Problem {
  return new Problem(message, { remedy, exitCode: 2 });
}
