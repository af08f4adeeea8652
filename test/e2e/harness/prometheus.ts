import { renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Kubelet } from "./kubelet.ts";
import type { RunningPod } from "./pod.ts";
import { Program } from "./processes.ts";
import { toolPath } from "./tools.ts";

interface TargetGroup {
  targets: string[];
  labels: Record<string, string>;
}

/** A real Prometheus that scrapes every pod each second. A new pod takes a few seconds to appear. */
export class Prometheus {
  readonly url: string;
  /** Pods in these namespaces get `kubernetes_namespace` and `kubernetes_pod_name` in place of `namespace` and `pod`. */
  readonly olderLabelsIn = new Set<string>();
  /** Further targets, such as a router's own metrics. */
  readonly extraTargets: TargetGroup[] = [];
  readonly #directory: string;
  readonly #kubelet: Kubelet;
  #program: Program | undefined;
  #timer: NodeJS.Timeout | undefined;
  #written = "";

  constructor(directory: string, host: string, kubelet: Kubelet) {
    this.url = `http://${host}:19090`;
    this.#directory = directory;
    this.#kubelet = kubelet;
  }

  /** After `stop`, starts again with the samples that it had. */
  async start(): Promise<void> {
    const config = join(this.#directory, "prometheus.json");
    // Debian's build has no Kubernetes discovery.
    const discovery = { files: [join(this.#directory, "targets.json")], refresh_interval: "1s" };
    const job = {
      job_name: "pods",
      scrape_interval: "1s",
      scrape_timeout: "1s",
      honor_labels: true,
      file_sd_configs: [discovery],
    };
    writeFileSync(config, JSON.stringify({ scrape_configs: [job] }));
    this.#writeTargets();
    this.#timer = setInterval(() => this.#writeTargets(), 250);
    this.#program = new Program(toolPath("prometheus"), [
      `--config.file=${config}`,
      `--storage.tsdb.path=${join(this.#directory, "samples")}`,
      `--web.listen-address=${new URL(this.url).host}`,
      "--scrape.discovery-reload-interval=1s",
    ]);
    await this.#program.until(async () => (await fetch(`${this.url}/-/ready`)).ok);
  }

  async stop(): Promise<void> {
    clearInterval(this.#timer);
    await this.#program?.kill();
  }

  /** An instant query's series. */
  async query(query: string): Promise<{ labels: Record<string, string>; value: number }[]> {
    const response = await fetch(`${this.url}/api/v1/query?${new URLSearchParams({ query })}`);
    const { data, error } = await response.json();
    if (error) throw new Error(error);
    return data.result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  }

  #writeTargets(): void {
    const groups = this.#kubelet.pods().flatMap((running) => this.#target(running));
    const text = JSON.stringify([...groups, ...this.extraTargets]);
    if (text === this.#written) return;
    this.#written = text;
    writeFileSync(join(this.#directory, "targets.new"), text);
    renameSync(join(this.#directory, "targets.new"), join(this.#directory, "targets.json"));
  }

  #target({ pod, address, application }: RunningPod): TargetGroup[] {
    const port = application?.ports.values().next().value;
    if (!port) return [];
    const { namespace = "", name, labels = {} } = pod.metadata;
    const own = Object.entries(labels).map(([key, value]) => [key.replace(/\W/g, "_"), value]);
    const place = this.olderLabelsIn.has(namespace)
      ? { kubernetes_namespace: namespace, kubernetes_pod_name: name }
      : { namespace, pod: name };
    return [{ targets: [`${address}:${port}`], labels: { ...Object.fromEntries(own), ...place } }];
  }
}
