import { startCluster } from "./cluster.ts";
import { toolsDirectory } from "./tools.ts";

const cluster = await startCluster({ nodes: 3, prometheus: true, autoscaler: true }).catch((error: Error) => {
  console.error(error.message);
  process.exit(2);
});
console.log(`export KUBECONFIG=${cluster.kubeconfig}`);
console.log(`export BELAY_PROMETHEUS=${cluster.prometheus.url}`);
console.log(`export PATH=${toolsDirectory()}:$PATH`);
console.error("The cluster is up. A Service answers on its cluster IP. Ctrl-C stops it.");
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => void cluster.stop());
