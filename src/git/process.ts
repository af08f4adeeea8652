import { spawn } from "node:child_process";
import { Problem } from "../base/problem.ts";
import type { GitConfig } from "./settings.ts";

/** These would point git at another repository, as they do inside a hook, or make it print credentials. */
const REMOVED_VARIABLES =
  /^GIT_(DIR|WORK_TREE|COMMON_DIR|INDEX_FILE|NAMESPACE|PREFIX|SHALLOW_FILE|GRAFT_FILE|QUARANTINE_PATH|CURL_VERBOSE|TRACE.*|.*OBJECT_DIRECTOR.*|CONFIG|CONFIG_PARAMETERS|DEFAULT_HASH)$/;

const LOCAL_TIMEOUT_MS = 300_000;

/** An environment in which git never prompts, with `config` after what the environment already sets. */
export function gitEnvironment(ambient: NodeJS.ProcessEnv, config: GitConfig = []): NodeJS.ProcessEnv {
  const env = Object.fromEntries(Object.entries(ambient).filter(([name]) => !REMOVED_VARIABLES.test(name)));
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
  /** Takes the output as it comes, in place of `stdout`. */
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

/** Runs a program that does not use the network. It resolves whatever the exit code. */
export function runProgram(
  program: string,
  args: readonly string[],
  invocation: ProcessOptions,
): Promise<ProcessResult> {
  const { env, cwd, input, signal, onOutput } = invocation;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const child = spawn(program, args, { env, cwd, signal });
    const limit = setTimeout(() => child.kill("SIGKILL"), LOCAL_TIMEOUT_MS);
    const stdout: Buffer[] = [];
    const stderr: Buffer[] = [];
    child.stdout.on("data", onOutput ?? ((chunk) => stdout.push(chunk)));
    child.stderr.on("data", (chunk) => stderr.push(chunk));
    // A program that ends before it has read its input says why through its exit code.
    child.stdin.on("error", () => {}).end(input);
    child.on("error", (error: NodeJS.ErrnoException) => {
      clearTimeout(limit);
      if (signal?.aborted) reject(signal.reason);
      else reject(error.code === "ENOENT" ? programNotFound(program, error) : error);
    });
    child.on("close", (code) => {
      clearTimeout(limit);
      resolve({
        code: code ?? 128,
        stdout: Buffer.concat(stdout).toString(),
        stderr: Buffer.concat(stderr).toString(),
      });
    });
  });
}

/** What a program said went wrong, on one line, without git's general advice. */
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
  const said = [...new Set(lines.filter((line) => /\w/.test(line)))].join("; ");
  // The cause comes first or last, and a banner between.
  return said.length <= 600 ? said : `${said.slice(0, 300)} ... ${said.slice(-295)}`;
}

/** The output of a git command that must succeed. */
export async function runGit(args: readonly string[], invocation: ProcessOptions): Promise<string> {
  const { code, stdout, stderr } = await runProgram("git", args, invocation);
  if (code !== 0) throw new Error(`git ${args[0]} failed: ${summarizeStderr(stderr) || `exit code ${code}`}`);
  return stdout;
}
