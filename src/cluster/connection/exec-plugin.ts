// Runs a kubeconfig's exec credential plugin. @kubernetes/client-node reads the plugin's output. This module adds the
// rest of client-go's protocol (KUBERNETES_EXEC_INFO, the terminal, caching), a timeout, and errors that quote no
// token.
import { type ChildProcess, spawn } from "node:child_process";
import { accessSync, constants, statSync } from "node:fs";
import type { OutgoingHttpHeaders } from "node:http";
import { delimiter, isAbsolute, join } from "node:path";
import { type Credential, ExecAuth } from "@kubernetes/client-node/dist/exec_auth.js";
import type { Clock } from "../../base/clock.ts";
import { formatDuration } from "../../base/duration.ts";
import type { LoadedCredentials } from "./credential-source.ts";
import type { ExecConfig, KubeconfigCluster } from "./kubeconfig-schema.ts";

/** Long enough for a cloud CLI's cold start. A plugin that can prompt the user has no timeout. */
const TIMEOUT_MS = 60_000;
/** The cluster extension whose content is passed to the plugin as `spec.cluster.config`. */
const CONFIG_EXTENSION = "client.authentication.k8s.io/exec";

export class ExecPlugin {
  readonly #config: ExecConfig;
  readonly #cluster: KubeconfigCluster;
  readonly #env: NodeJS.ProcessEnv;
  readonly #clock: Clock;
  #cached: LoadedCredentials | undefined;

  constructor(config: ExecConfig, cluster: KubeconfigCluster, env: NodeJS.ProcessEnv, clock: Clock) {
    this.#config = config;
    this.#cluster = cluster;
    this.#env = env;
    this.#clock = clock;
  }

  /** Runs the plugin, unless its last credentials are still valid. Those without an expiry last until `invalidate`. */
  async load(clusterCa: string | undefined): Promise<LoadedCredentials> {
    if (this.#cached && this.#clock.now() < (this.#cached.expiresAtMs ?? Infinity)) return this.#cached;
    try {
      this.#cached = await this.#run(clusterCa);
      return this.#cached;
    } catch (error) {
      throw new Error(`credential plugin ${this.#config.command} failed: ${this.#describeFailure(error as Error)}`);
    }
  }

  invalidate(): void {
    this.#cached = undefined;
  }

  async #run(clusterCa: string | undefined): Promise<LoadedCredentials> {
    const interactive = this.#config.interactiveMode !== "Never" && process.stdin.isTTY === true;
    const child = this.#spawn(interactive, this.#execInfo(interactive, clusterCa));
    let cancelTimer = (): void => {};
    const timeout = new Promise<never>((_, reject) => {
      if (interactive) return;
      cancelTimer = this.#clock.after(TIMEOUT_MS, () => {
        child.kill("SIGKILL");
        reject(new Error(`it did not finish in ${formatDuration(TIMEOUT_MS)}`));
      });
    });
    // The library has no options for how the plugin is started, and shows the expiry only in its cache.
    const tokenCache: Record<string, Credential> = {};
    const library: ExecAuth = Object.assign(new ExecAuth(), { execFn: () => child, tokenCache } as object);
    const issued: { headers: OutgoingHttpHeaders; cert?: string; key?: string } = { headers: {} };
    const user = { name: "plugin", exec: { command: this.#config.command } };
    await Promise.race([library.applyAuthentication(user, issued), timeout]).finally(cancelTimer);
    if (!issued.cert !== !issued.key) throw new Error("it returned a client certificate or a key, but not both");
    if (!issued.cert && !issued.headers.Authorization) throw new Error("it returned no token or client certificate");
    const expiresAtMs = Date.parse(tokenCache[user.name]?.status.expirationTimestamp ?? "");
    return Number.isNaN(expiresAtMs) ? issued : { ...issued, expiresAtMs };
  }

  #spawn(interactive: boolean, execInfo: string): ChildProcess {
    const { command, args = [], env = [] } = this.#config;
    const pluginEnv = Object.fromEntries(env.map(({ name = "", value = "" }) => [name, value]));
    // Node would search the plugin's PATH, whereas kubectl searches its own.
    const child = spawn(
      findInPath(command, this.#env.PATH) ?? command,
      args.map((arg) => arg ?? ""),
      {
        env: { ...this.#env, ...pluginEnv, KUBERNETES_EXEC_INFO: execInfo },
        stdio: [interactive ? "inherit" : "ignore", "pipe", "pipe"],
      },
    );
    // Plugins print prompts and login URLs on stderr.
    if (interactive || process.stderr.isTTY) child.stderr?.on("data", (text) => process.stderr.write(text));
    // A browser or daemon that the plugin started may keep stderr open, and the library would wait for it to close.
    child.on("exit", (code) => code === 0 && child.stderr?.destroy());
    return child;
  }

  #execInfo(interactive: boolean, clusterCa: string | undefined): string {
    const { apiVersion, provideClusterInfo } = this.#config;
    const { server, extensions } = this.#cluster;
    const cluster = {
      server,
      "tls-server-name": this.#cluster["tls-server-name"],
      "insecure-skip-tls-verify": this.#cluster["insecure-skip-tls-verify"] || undefined,
      "certificate-authority-data": clusterCa && Buffer.from(clusterCa).toString("base64"),
      "proxy-url": this.#cluster["proxy-url"],
      "disable-compression": this.#cluster["disable-compression"] || undefined,
      config: extensions?.find(({ name }) => name === CONFIG_EXTENSION)?.extension ?? null,
    };
    const spec = { cluster: provideClusterInfo ? cluster : undefined, interactive };
    return JSON.stringify({ kind: "ExecCredential", apiVersion, spec });
  }

  #describeFailure(error: NodeJS.ErrnoException): string {
    // A parser's message would quote the output, which may hold a token.
    if (error instanceof SyntaxError || error instanceof TypeError) return "it printed no ExecCredential";
    const text = error.code === "ENOENT" ? `it is not installed. ${this.#config.installHint ?? ""}` : error.message;
    return (
      text
        .replace(/[\s\p{Cc}]+/gu, " ")
        .trim()
        .slice(0, 300) || "it exited with an error"
    );
  }
}

function findInPath(command: string, path = ""): string | undefined {
  if (isAbsolute(command)) return command;
  const candidates = path
    .split(delimiter)
    .filter(isAbsolute)
    .map((directory) => join(directory, command));
  return candidates.find((file) => {
    try {
      accessSync(file, constants.X_OK);
      return statSync(file).isFile();
    } catch {
      return false;
    }
  });
}
