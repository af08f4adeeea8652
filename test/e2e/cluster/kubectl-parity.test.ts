// Checks that the real kubectl does with each kubeconfig what the fast suite expects of Belay.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describeKubeconfigCases } from "../../cluster/connection/kubeconfig-cases.ts";
import { toolPath } from "../harness/tools.ts";

describeKubeconfigCases(async ({ env, context }) => {
  const args = ["get", "--raw=/api/v1", ...(context ? [`--context=${context}`] : [])];
  // A pipe would be held open by a process that a plugin leaves running.
  const stderrFile = join(env.HOME, "stderr");
  const stderr = openSync(stderrFile, "w");
  const [code] = await once(spawn(toolPath("kubectl"), args, { env, stdio: ["ignore", "ignore", stderr] }), "exit");
  closeSync(stderr);
  if (code !== 0) throw new Error(readFileSync(stderrFile, "utf8"));
});
