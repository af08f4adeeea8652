import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { Problem } from "../base/problem.ts";
import { ApiClient } from "./client.ts";
import { type ConnectionOptions, loadConnectionConfig } from "./connection/config.ts";
import { ClusterCredentials } from "./connection/credentials.ts";
import { type Cluster, ClusterError } from "./port.ts";
import { Transport } from "./transport.ts";

export interface ConnectOptions extends ConnectionOptions {
  log: Log;
  clock: Clock;
  signal?: AbortSignal;
}

/**
 * Finds the cluster and checks, with one read, that it answers and accepts the credentials. The client need not be
 * closed, because idle connections do not keep the process alive.
 */
export async function connectCluster(options: ConnectOptions): Promise<Cluster> {
  const { env, log, clock, signal } = options;
  const config = loadConnectionConfig(options);
  if (config.source === "service-account" && env.KUBECONFIG) {
    log.warn(`KUBECONFIG (${env.KUBECONFIG}) selects no cluster, so Belay connects to the cluster that it runs in`);
  }
  const transport = new Transport(config.cluster.server, new ClusterCredentials(config, env, clock), clock, log);
  const client = new ApiClient(transport, clock, log);
  const isServed = await client
    .describe({ apiVersion: "v1", kind: "Namespace" }, { signal })
    .catch((error: unknown) => {
      throw error instanceof ClusterError ? connectionProblem(error, transport.address, config.origin) : error;
    });
  if (isServed) return client;
  throw new Problem(`${transport.address} is not a Kubernetes API server`, {
    remedy: `Check the server of ${config.origin}.`,
    exitCode: 2,
  });
}

function connectionProblem(cause: ClusterError, address: string, origin: string): Problem {
  const problem = (message: string, remedy: string): Problem => new Problem(message, { remedy, cause, exitCode: 2 });
  if (cause.status === 401 || cause.status === 403) {
    return problem(
      `the API server at ${address} does not accept the credentials of ${origin}: ${cause.message}`,
      "Log in to the cluster again, or choose other credentials with --kubeconfig or --context.",
    );
  }
  if (cause.reason === "NoCredentials") return problem(cause.message, `Check the user of ${origin}.`);
  if (/certificate/i.test(cause.message)) {
    return problem(cause.message, `Check the certificate authority and the server name of ${origin}.`);
  }
  const message = cause.status === 0 ? cause.message : `the API server at ${address} is not ready: ${cause.message}`;
  return problem(message, `Check that the cluster is up, and that ${origin} is the one you mean.`);
}
