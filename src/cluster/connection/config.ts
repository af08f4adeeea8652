import { existsSync, readFileSync } from "node:fs";
import { isIPv6 } from "node:net";
import { delimiter, dirname, join, resolve } from "node:path";
// The package's index loads every generated model, about 70 MB. This file of it loads nothing else.
import {
  type Context,
  newClusters,
  newContexts,
  newUsers,
  type Cluster as Server,
  type User,
} from "@kubernetes/client-node/dist/config_types.js";
import { load, YAMLException } from "js-yaml";
import { Problem, type ProblemOptions } from "../../base/problem.ts";

const SERVICE_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount";

interface Identity extends User {
  tokenFile?: string;
  impersonateGroups?: string[];
}

/** An API server and who to be there. */
export interface ConnectionConfig {
  server: Server;
  user: Identity;
  /** Where this was configured, for messages. */
  origin: string;
}

export interface ConnectionOptions {
  kubeconfig?: string;
  context?: string;
  env: Record<string, string | undefined>;
  /** Where a pod's token and certificate authority are mounted. */
  serviceAccountDirectory?: string;
}

interface Kubeconfig {
  current?: string;
  servers: Server[];
  users: Identity[];
  contexts: Context[];
}

interface RawKubeconfig {
  "current-context"?: string;
  clusters?: unknown;
  contexts?: unknown;
  users?: { user?: { tokenFile?: string; "as-groups"?: string[] } }[];
}

/** `--kubeconfig`, else `$KUBECONFIG`, else `~/.kube/config`, else the pod's service account. There is no default address. */
export function loadConnectionConfig(options: ConnectionOptions): ConnectionConfig {
  const { kubeconfig, context, env } = options;
  if (kubeconfig) return choose([kubeconfig], context);
  const listed = (env.KUBECONFIG ?? "").split(delimiter).filter(Boolean);
  const present = listed.filter((file) => existsSync(file));
  if (listed.length > 0) return choose(present.length > 0 ? present : listed, context);
  const home = env.HOME ?? env.USERPROFILE;
  const usual = home && join(home, ".kube", "config");
  if (usual && existsSync(usual)) return choose([usual], context);
  if (env.KUBERNETES_SERVICE_HOST && !context) return inCluster(env.KUBERNETES_SERVICE_HOST, options);
  throw wrong("no cluster is configured: there is no kubeconfig in KUBECONFIG or at ~/.kube/config", {
    remedy: 'Name one with --kubeconfig, or try "belay demo", which needs no cluster.',
  });
}

function inCluster(
  host: string,
  { env, serviceAccountDirectory = SERVICE_ACCOUNT }: ConnectionOptions,
): ConnectionConfig {
  const tokenFile = join(serviceAccountDirectory, "token");
  if (!existsSync(tokenFile)) {
    throw wrong(`this pod has no service account token at ${tokenFile}`, {
      remedy: "Set automountServiceAccountToken: true, or name a kubeconfig with --kubeconfig.",
    });
  }
  const server = `https://${isIPv6(host) ? `[${host}]` : host}:${env.KUBERNETES_SERVICE_PORT ?? 443}`;
  return {
    server: { name: "in-cluster", server, caFile: join(serviceAccountDirectory, "ca.crt"), skipTLSVerify: false },
    user: { name: "in-cluster", tokenFile },
    origin: "this pod's service account",
  };
}

/** As with kubectl, the first file to define a name wins. */
function choose(files: string[], wanted: string | undefined): ConnectionConfig {
  const configs = files.map(read);
  const where = `kubeconfig ${files.join(delimiter)}`;
  const contexts = configs.flatMap((config) => config.contexts);
  const name = wanted || configs.find((config) => config.current)?.current;
  const context = contexts.find((candidate) => candidate.name === name);
  if (!context) {
    const names = [...new Set(contexts.map((candidate) => candidate.name))].join(", ");
    throw wrong(name ? `context "${name}" is not in ${where}` : `${where} has no current context`, {
      remedy: names ? `Choose one with --context: ${names}.` : "Name a kubeconfig for your cluster with --kubeconfig.",
    });
  }
  const origin = `context "${name}" of ${where}`;
  const remedy = "Correct the kubeconfig, or choose another context with --context.";
  const server = configs.flatMap((config) => config.servers).find((entry) => entry.name === context.cluster);
  if (!server) throw wrong(`${origin} names cluster "${context.cluster}", which is not defined`, { remedy });
  if (!/^https?:\/\//.test(server.server) || !URL.canParse(server.server)) {
    throw wrong(`the server of ${origin} is not an http or https URL`, { remedy });
  }
  const user = configs.flatMap((config) => config.users).find((entry) => entry.name === context.user);
  if (context.user && !user) throw wrong(`${origin} names user "${context.user}", who is not defined`, { remedy });
  return { server, user: user ?? { name: "anonymous" }, origin };
}

function read(file: string): Kubeconfig {
  let bytes: Buffer;
  try {
    bytes = readFileSync(file);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw wrong(`kubeconfig ${file} ${code === "ENOENT" ? "does not exist" : `cannot be read (${code})`}`, {
      remedy: "Name a readable file with --kubeconfig.",
    });
  }
  try {
    // PowerShell's `>` writes UTF-16.
    const text = new TextDecoder(bytes[0] === 0xff ? "utf-16le" : "utf-8").decode(bytes);
    return interpret(((/^\s*[^\s#]/m.test(text) && load(text, { json: true })) || {}) as RawKubeconfig, dirname(file));
  } catch (error) {
    // A YAML error's own message quotes the lines around it, which may hold a token.
    const syntax = error instanceof YAMLException;
    throw wrong(`this is not a valid kubeconfig: ${syntax ? error.reason : (error as Error).message}`, {
      at: { file, line: syntax && error.mark ? error.mark.line + 1 : undefined },
      remedy: "Correct it, or name another with --kubeconfig.",
    });
  }
}

function interpret(raw: RawKubeconfig, directory: string): Kubeconfig {
  const absolute = (path: string | undefined): string | undefined => (path ? resolve(directory, path) : undefined);
  return {
    current: raw["current-context"],
    contexts: newContexts(raw.contexts),
    servers: newClusters(raw.clusters).map((server) => ({ ...server, caFile: absolute(server.caFile) })),
    users: newUsers(raw.users).map((user, index) => ({
      ...user,
      certFile: absolute(user.certFile),
      keyFile: absolute(user.keyFile),
      tokenFile: absolute(raw.users?.[index]?.user?.tokenFile),
      impersonateGroups: raw.users?.[index]?.user?.["as-groups"],
      exec: user.exec?.command?.includes("/") ? { ...user.exec, command: absolute(user.exec.command) } : user.exec,
    })),
  };
}

function wrong(message: string, options: ProblemOptions): Problem {
  return new Problem(message, { ...options, exitCode: 2 });
}
