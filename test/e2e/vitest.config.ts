import { delimiter } from "node:path";
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import { BUILT_TOOLS, toolPath, toolsDirectory } from "./harness/tools.ts";

try {
  for (const name of [...BUILT_TOOLS, "prometheus"]) toolPath(name);
} catch (error) {
  console.error((error as Error).message);
  process.exit(2);
}

export default defineConfig({
  root: fileURLToPath(new URL("../..", import.meta.url)),
  test: {
    include: ["test/e2e/**/*.test.ts"],
    globalSetup: ["test/e2e/harness/build.ts"],
    setupFiles: ["test/support/isolate.ts"],
    env: { PATH: `${toolsDirectory()}${delimiter}${process.env.PATH}` },
    // Each file may run a control plane of its own.
    maxWorkers: 2,
    maxConcurrency: 8,
    testTimeout: 300_000,
    hookTimeout: 300_000,
    expect: { poll: { timeout: 120_000, interval: 100 } },
  },
});
