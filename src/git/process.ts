// Runs git and its companion programs for local work. `remote.ts` runs the commands that use the network.
import { spawn } from "node:child_process";
import { Problem } from "../base/problem.ts";
import type { GitConfig } from "./settings.ts";

/**
 * These variables would point git at another repository, as they do inside a git hook, or make it print credentials.
 */
const REMOVED_VARIABLES =
  /^GIT_(DIR|WORK_TREE|COMMON_DIR|INDEX_FILE|NAMESPACE|PREFIX|SHALLOW_FILE|GRAFT_FILE|QUARANTINE_PATH|CURL_VERBOSE|TRACE.*|.*OBJECT_DIRECTOR.*|CONFIG|CONFIG_PARAMETERS|DEFAULT_HASH)$/;

const LOCAL_TIMEOUT_MS = 300_000;

/** Returns an environment in which git never prompts. `config` overrides any configuration that `baseEnv` sets. */
export function gitEnvironment(baseEnv: NodeJS.ProcessEnv, config: GitConfig = []): NodeJS.ProcessEnv {
  const env = Object.fromEntries(Object.entries(baseEnv).filter(([name]) => !REMOVED_VARIABLES.test(name)));
  return withConfig({ ...env, GIT_TERMINAL_PROMPT: "0", GIT_NO_REPLACE_OBJECTS: "1", LANGUAGE: "en" }, config);
}

export function withConfig(env: NodeJS.ProcessEnv, config: GitConfig): NodeJS.ProcessEnv {
  const first = Number(env.GIT_CONFIG_COUNT) || 0;
  const result: NodeJS.ProcessEnv = { ...env, GIT_CONFIG_COUNT: String(first + config.length) };
  config.forEach(([key, value], index) => {
    result[`GIT_CONFIG_KEY_${first + index}`] = key;
    result[`GIT_CONFIG_VALUE_${first + index}`] = value;
  });
  return result;
}

export interface ProcessOptions {
  env: NodeJS.ProcessEnv;
  cwd?: string;
  input?: string | Buffer;
  signal?: AbortSignal;
  /** Receives standard output as it arrives. The result's `stdout` is then empty. */
  onOutput?(chunk: Buffer): void;
}

export interface ProcessResult {
  code: number;
  stdout: string;
  stderr: string;
}

export function programNotFound(program: string, cause?: unknown): Problem {
  return new Problem(`the program ${program} was not found`, {
    remedy: "Install it, or add its folder to PATH.",
    exitCode: 2,
    cause,
  });
}

/** Runs a program that does not use the network. A non-zero exit code is not an error. */
export function runProgram(program: string, args: readonly string[], options: ProcessOptions): Promise<ProcessResult> {
  const { env, cwd, input, signal, onOutput } = options;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const child = spawn(program, args, { env, cwd, signal });
    const timer = setTimeout(() => child.kill("SIGKILL"), LOCAL_TIMEOUT_MS);
    const stdout: Buffer[] = [];
    const stderr: Buffer[] = [];
    child.stdout.on("data", onOutput ?? ((chunk) => stdout.push(chunk)));
    child.stderr.on("data", (chunk) => stderr.push(chunk));
    // Writing fails if the program exits before it has read its input. The exit code then reports the failure.
    child.stdin.on("error", () => {}).end(input);
    child.on("error", (error: NodeJS.ErrnoException) => {
      clearTimeout(timer);
      if (signal?.aborted) reject(signal.reason);
      else reject(error.code === "ENOENT" ? programNotFound(program, error) : error);
    });
    child.on("close", (code) => {
      clearTimeout(timer);
      resolve({
        code: code ?? 128,
        stdout: Buffer.concat(stdout).toString(),
        stderr: Buffer.concat(stderr).toString(),
      });
    });
  });
}

/** Reduces a program's stderr to one line, without git's general advice. */
export function summarizeStderr(stderr: string): string {
  const lines = stderr
    .split(/[\r\n]+/)
    .filter((line) => !/^(hint:|To |Please make sure|and the repository exists|error: failed to push)/.test(line))
    .map((line) =>
      line
        .replace(/^((remote|fatal|error): *)+/, "")
        .replace(/\p{Cc}/gu, " ")
        .trim()
        .replace(/\.$/, ""),
    );
  const summary = [...new Set(lines.filter((line) => /\w/.test(line)))].join("; ");
  // The cause is at the start or the end. The middle of a long message is usually a server's banner.
  return summary.length <= 600 ? summary : `${summary.slice(0, 300)} ... ${summary.slice(-295)}`;
}

/** Returns the output of a git command, and throws if the command fails. */
export async function runGit(args: readonly string[], options: ProcessOptions): Promise<string> {
  const { code, stdout, stderr } = await runProgram("git", args, options);
  if (code !== 0) throw new Error(`git ${args[0]} failed: ${summarizeStderr(stderr) || `exit code ${code}`}`);
  return stdout;
}
