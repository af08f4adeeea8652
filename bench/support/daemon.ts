import { createHmac, randomUUID } from "node:crypto";
import { mkdtempSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type ClusterOptions, startCluster, type TestCluster } from "../../test/e2e/harness/cluster.ts";
import { Program } from "../../test/e2e/harness/processes.ts";
import { testRemote } from "../../test/git/remote.ts";
import { BELAY_ARGV } from "../../test/support/cli.ts";
import { SHOP } from "../../test/support/manifests.ts";
import type { Trial } from "./report.ts";
import { type Cost, cpuMs } from "./usage.ts";

export type Remote = ReturnType<typeof testRemote>;

export interface LogLine {
  atMs: number;
  msg: string;
  url?: string;
  event?: string;
  workload?: string;
  revision?: string;
}

/** A new control plane with the apps' namespace. */
export async function openCluster(options: ClusterOptions = {}): Promise<TestCluster> {
  const cluster = await startCluster(options);
  await cluster.api.create(SHOP);
  return cluster;
}

export async function onCluster<T>(options: ClusterOptions, work: (cluster: TestCluster) => Promise<T>): Promise<T> {
  const cluster = await openCluster(options);
  return work(cluster).finally(() => cluster.stop());
}

export function remoteWith(cluster: TestCluster, files: Record<string, string>): Remote {
  const remote = testRemote(mkdtempSync(join(cluster.directory, "git-")));
  // Its `push` looks for a loose ref, and would start the branch anew once a long run had made git pack them.
  remote.git("config", "receive.autogc", "false");
  remote.push(files);
  return remote;
}

/** The compiled `belay run` with an empty work folder, and with default settings but for a push webhook. */
export class Daemon {
  readonly remote: Remote;
  readonly workDir: string;
  readonly program: Program;
  readonly #secret = randomUUID();
  readonly #startedMs: number;
  readonly #lines: LogLine[] = [];

  constructor(cluster: TestCluster, remote: Remote, { profiles }: Trial, name = "default") {
    this.remote = remote;
    this.workDir = mkdtempSync(join(cluster.directory, "work-"));
    const secretFile = `${this.workDir}.secret`;
    writeFileSync(secretFile, this.#secret);
    const args = [
      ...(profiles ? ["--cpu-prof", `--cpu-prof-dir=${profiles}`] : []),
      ...BELAY_ARGV,
      "run",
      `--repo=${remote.url}`,
      `--name=${name}`,
      `--kubeconfig=${cluster.kubeconfigFor("belay")}`,
      `--work-dir=${this.workDir}`,
      `--webhook-secret-file=${secretFile}`,
      "--listen=127.0.0.1:0",
    ];
    this.#startedMs = Date.now();
    this.program = cluster.adopt(new Program(process.execPath, args));
  }

  get pid(): number {
    return this.program.pid;
  }

  get lines(): LogLine[] {
    const { output } = this.program;
    const whole = output.lastIndexOf("\n") + 1;
    this.program.output = output.slice(whole);
    for (const text of output.slice(0, whole).split("\n").filter(Boolean)) {
      const line = text.startsWith("{") ? JSON.parse(text) : { level: "error", msg: text };
      if (line.level !== "info" && !line.event) console.error(`belay: ${line.msg}`);
      this.#lines.push({ ...line, atMs: Date.parse(line.time) });
    }
    return this.#lines;
  }

  /** The first such line. Times come from Belay's own stamps, so the wait adds nothing to them. */
  async logged(wanted: (line: LogLine) => boolean | undefined): Promise<LogLine> {
    await this.program.until(() => this.lines.some(wanted));
    return this.lines.find(wanted) as LogLine;
  }

  synced(revision = ""): Promise<LogLine> {
    return this.logged(({ msg }) => msg.startsWith(`synced ${revision.slice(0, 7)}`));
  }

  /** From the start of the process to the end of its first sync. */
  async firstSync(): Promise<Cost> {
    const { atMs } = await this.synced();
    return { wallMs: atMs - this.#startedMs, cpuMs: cpuMs(this.pid) };
  }

  /** Pushes, and then calls the webhook as a forge would. */
  async push(files: Record<string, string>): Promise<{ revision: string; wokenMs: number }> {
    const revision = this.remote.push(files);
    const signature = `sha256=${createHmac("sha256", this.#secret).update("{}").digest("hex")}`;
    const headers = { "x-github-event": "push", "x-hub-signature-256": signature };
    const wokenMs = Date.now();
    await this.#request("/api/webhook/push", { method: "POST", headers, body: "{}" });
    return { revision, wokenMs };
  }

  /** The sum of the series that begin so. */
  async metric(prefix: string): Promise<number> {
    const series = (await this.#request("/metrics")).split("\n").filter((line) => line.startsWith(prefix));
    return series.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
  }

  /** Resolves once git has the whole log, and the process has stopped working. */
  async rested(): Promise<void> {
    let before = Number.NEGATIVE_INFINITY;
    await this.program.until(async () => {
      const busy = cpuMs(this.pid) > before;
      before = cpuMs(this.pid);
      return !busy && (await this.metric("belay_unpushed")) === 0;
    });
  }

  async stop(): Promise<void> {
    await this.program.kill("SIGTERM");
  }

  async #request(path: string, init?: RequestInit): Promise<string> {
    const { url } = await this.logged((line) => line.msg.startsWith("listening"));
    const reply = await fetch(new URL(path, url), init);
    if (!reply.ok) throw new Error(`${path} answered ${reply.status}: ${await reply.text()}`);
    return reply.text();
  }
}
