import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";

const KEPT_CHARACTERS = 2_000_000;

/**
 * The program takes the shell's place, and so its process id. A subshell stays behind on a pipe from us, and kills the
 * process group when that closes, which it does however we end.
 */
const TETHER = '(read _ <&3; kill -9 -$$) >/dev/null 2>&1 & exec "$@" 3<&-';

/** A child process that cannot outlive this one. */
export class Program {
  /** The exit code, or null after a signal. */
  readonly exited: Promise<number | null>;
  /** The end of stdout and stderr. */
  output = "";
  running = true;
  readonly #name: string;
  readonly #child: ChildProcess;

  constructor(command: string, args: string[], env: NodeJS.ProcessEnv = process.env) {
    this.#name = basename(command);
    const child = spawn("sh", ["-c", TETHER, "sh", command, ...args], {
      env,
      detached: true,
      stdio: ["ignore", "pipe", "pipe", "pipe"],
    });
    for (const stream of [child.stdout, child.stderr]) {
      stream?.setEncoding("utf8").on("data", (text) => {
        this.output += text;
        if (this.output.length > 2 * KEPT_CHARACTERS) this.output = this.output.slice(-KEPT_CHARACTERS);
      });
    }
    child.on("exit", () => {
      this.running = false;
      child.stdio[3]?.destroy();
    });
    this.#child = child;
    this.exited = once(child, "close").then(([code]) => code);
  }

  get pid(): number {
    return this.#child.pid as number;
  }

  /** Resolves once it is gone. */
  kill(signal: NodeJS.Signals = "SIGKILL"): Promise<number | null> {
    this.#child.kill(signal);
    return this.exited;
  }

  freeze(): void {
    this.#child.kill("SIGSTOP");
  }

  thaw(): void {
    this.#child.kill("SIGCONT");
  }

  /** Waits until the probe holds. A probe that throws does not hold yet. */
  async until(probe: () => unknown, limitMs = 240_000): Promise<void> {
    const deadline = Date.now() + limitMs;
    while (!(await (async () => probe())().catch(() => false))) {
      if (!this.running || Date.now() > deadline) {
        throw new Error(`${this.#name} ${this.running ? "took too long" : "exited"}:\n${this.output.slice(-3000)}`);
      }
      await delay(100);
    }
  }
}

/** A temporary directory that goes when `remove` is called or this process ends, however it ends. */
export function scratchDirectory(): { path: string; remove(): Promise<void> } {
  const path = mkdtempSync(join(tmpdir(), "belay-cluster-"));
  const sweeper = spawn("sh", ["-c", 'read _ || sleep 2; rm -rf "$1"', "sh", path], {
    detached: true,
    stdio: ["pipe", "ignore", "ignore"],
  });
  const swept = once(sweeper, "exit");
  return {
    path,
    async remove() {
      sweeper.stdin.end("\n");
      await swept;
    },
  };
}
