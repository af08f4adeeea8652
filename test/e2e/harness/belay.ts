import { mkdtempSync } from "node:fs";
import { join } from "node:path";
import { BELAY_ARGV } from "../../support/cli.ts";
import type { TestCluster } from "./cluster.ts";
import { Program } from "./processes.ts";

/**
 * Starts `belay run` in a process of its own, as the audited user `belay`, polling each second, on a free port and with
 * the cluster's Prometheus. These are set by environment, so any flag in `args` wins. `argv` can name another build.
 */
export function runBelay(
  cluster: TestCluster,
  repo: string,
  args: string[] = [],
  env = {},
  argv = BELAY_ARGV,
): Program {
  const program = new Program(process.execPath, [...argv, "run", "--repo", repo, ...args], {
    ...process.env,
    BELAY_KUBECONFIG: cluster.kubeconfigFor("belay"),
    BELAY_WORK_DIR: mkdtempSync(join(cluster.directory, "work-")),
    BELAY_INTERVAL: "1s",
    BELAY_LISTEN: "127.0.0.1:0",
    BELAY_PROMETHEUS: cluster.prometheus.url,
    ...env,
  });
  return cluster.adopt(program);
}
