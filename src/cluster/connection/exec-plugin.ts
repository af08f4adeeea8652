import { type ChildProcess, spawn } from "node:child_process";
import type { RequestOptions } from "node:https";
import { ExecAuth } from "@kubernetes/client-node/dist/exec_auth.js";
import type { Clock } from "../../base/clock.ts";
import { formatDuration } from "../../base/duration.ts";
import type { ConnectionConfig } from "./config.ts";

/** Long enough for a cloud CLI's cold start. */
const TIME_LIMIT_MS = 60_000;

interface ExecConfig {
  command: string;
  apiVersion?: string;
  env?: { name: string; value: string }[] | null;
  provideClusterInfo?: boolean;
  installHint?: string;
}

/**
 * A kubeconfig's credential plugin. The library parses its answer and keeps it until it expires; this adds the time
 * limit, the environment that the protocol promises, and errors that cannot quote a token.
 */
export class ExecPlugin {
  readonly #access: ConnectionConfig;
  readonly #config: ExecConfig;
  readonly #clock: Clock;
  readonly #auth: ExecAuth;
  #child: ChildProcess | undefined;

  constructor(access: ConnectionConfig, env: Record<string, string | undefined>, clock: Clock) {
    this.#access = access;
    this.#config = access.user.exec;
    this.#clock = clock;
    const execFn = (command: string, args: string[] | null): ChildProcess => {
      const own = Object.fromEntries((this.#config.env ?? []).map(({ name, value }) => [name, value]));
      this.#child = spawn(command, args ?? [], {
        env: { ...env, ...own, KUBERNETES_EXEC_INFO: this.#info() },
        stdio: ["ignore", "pipe", "pipe"],
      });
      return this.#child;
    };
    this.#auth = Object.assign(new ExecAuth(), { execFn });
  }

  async authenticate(options: RequestOptions): Promise<void> {
    let cancel = (): void => {};
    const late = new Promise<never>((_, reject) => {
      cancel = this.#clock.after(TIME_LIMIT_MS, () => {
        this.#child?.kill("SIGKILL");
        reject(new Error(`no answer in ${formatDuration(TIME_LIMIT_MS)}`));
      });
    });
    try {
      await Promise.race([this.#auth.applyAuthentication(this.#access.user, options), late]);
    } catch (error) {
      throw new Error(`credential plugin ${this.#config.command} failed: ${this.#why(error as Error)}`);
    } finally {
      cancel();
    }
  }

  #why(error: NodeJS.ErrnoException): string {
    if (error instanceof SyntaxError || error instanceof TypeError) return "it printed no ExecCredential";
    const text = error.code === "ENOENT" ? `it is not installed. ${this.#config.installHint ?? ""}` : error.message;
    return text.replace(/\s+/g, " ").trim().slice(0, 300) || "it exited with an error";
  }

  #info(): string {
    const { server, caData, tlsServerName, skipTLSVerify } = this.#access.server;
    const cluster = {
      server,
      "certificate-authority-data": caData,
      "tls-server-name": tlsServerName,
      "insecure-skip-tls-verify": skipTLSVerify,
    };
    const spec = { interactive: false, cluster: this.#config.provideClusterInfo ? cluster : undefined };
    return JSON.stringify({ apiVersion: this.#config.apiVersion, kind: "ExecCredential", spec });
  }
}
