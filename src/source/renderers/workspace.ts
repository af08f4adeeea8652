// Runs a renderer's program in a temporary folder, with none of the user's settings or credentials.
import { type ExecFileException, execFile } from "node:child_process";
import { mkdir, mkdtemp, realpath, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { Problem } from "../../base/problem.ts";
import { LIMITS } from "../../yaml/limits.ts";
import { resolveFrom } from "../files/paths.ts";

interface Invocation {
  program: string;
  args: string[];
  input?: string;
  /** Added to an environment that is otherwise empty but for PATH. */
  env?: NodeJS.ProcessEnv;
}

/** `stderr` may quote the program's input, so it must pass through `redactStderr` before it is shown. */
type ProgramResult = { output: Buffer } | { stderr: string };

export interface Workspace {
  /** The folder that holds the files, and in which programs run. */
  folder: string;
  run(invocation: Invocation): Promise<ProgramResult>;
}

export interface ProgramContext {
  env: NodeJS.ProcessEnv;
  signal?: AbortSignal;
}

/** Undefined when the program exited by itself. Exit code 2 marks a failure that says nothing about the commit. */
function problemOfFailedRun(program: string, error: ExecFileException): Problem | undefined {
  if (error.code === "ERR_CHILD_PROCESS_STDIO_MAXBUFFER") {
    return new Problem(`${program} printed over ${LIMITS.renderedBytes / 2 ** 20} MiB`, { remedy: "Split the input." });
  }
  if (typeof error.code === "number") return undefined;
  if (error.code === "ENOENT") {
    return new Problem(`the repository needs ${program}, which is not on the PATH`, {
      remedy: "Install it.",
      exitCode: 2,
    });
  }
  const why = error.killed ? `did not finish in ${LIMITS.renderMs / 1000}s` : `failed (${error.code ?? error.signal})`;
  return new Problem(`${program} ${why}`, { remedy: "Check the memory and CPU that Belay has.", exitCode: 2 });
}

function run(
  home: string,
  cwd: string,
  invocation: Invocation,
  { env, signal }: ProgramContext,
): Promise<ProgramResult> {
  const { program, args, input = "" } = invocation;
  const options = {
    cwd,
    env: { PATH: env.PATH, HOME: home, TMPDIR: home, KUBECONFIG: join(home, "none"), ...invocation.env },
    encoding: "buffer",
    timeout: LIMITS.renderMs,
    killSignal: "SIGKILL",
    maxBuffer: LIMITS.renderedBytes,
    signal,
  } as const;
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, options, (error, output, stderr) => {
      if (!error) return resolve({ output });
      const failure = signal?.aborted ? signal.reason : problemOfFailedRun(program, error);
      if (failure) reject(failure);
      else resolve({ stderr: stderr.toString().replaceAll(`${cwd}/`, "") });
    });
    // The write fails if the program exits without reading its input. Its exit status then gives the reason.
    child.stdin?.on("error", () => {}).end(input);
  });
}

/** Calls `use` with a private folder that holds only these files, with no symlinks, and with an empty home folder. */
export async function withWorkspace<Result>(
  files: ReadonlyMap<string, Buffer>,
  context: ProgramContext,
  use: (workspace: Workspace) => Promise<Result>,
): Promise<Result> {
  const home = await realpath(await mkdtemp(join(tmpdir(), "belay-render-")));
  const folder = join(home, "files");
  try {
    await mkdir(folder);
    for (const [path, bytes] of files) {
      if (resolveFrom("", path) !== path)
        throw new Problem("the path is not a normalized relative path", { at: { file: path } });
      await mkdir(dirname(join(folder, path)), { recursive: true });
      await writeFile(join(folder, path), bytes);
    }
    return await use({ folder, run: (invocation) => run(home, folder, invocation, context) });
  } finally {
    await rm(home, { recursive: true, force: true, maxRetries: 3 });
  }
}
