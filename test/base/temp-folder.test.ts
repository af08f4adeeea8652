import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";

const MODULE = new URL("../../src/base/temp-folder.ts", import.meta.url);

test.each([
  ["its terminal closes", 'process.kill(process.pid, "SIGHUP")', [null, "SIGHUP"]],
  ["it exits at once", "process.exit(3)", [3, null]],
])("a command leaves no folder when %s", async (_, ending, outcome) => {
  const script = `
    const { withTempFolder } = await import(${JSON.stringify(MODULE)});
    await withTempFolder("belay-test-", (folder) => {
      process.stdout.write(folder, () => ${ending});
      return new Promise((resolve) => setTimeout(resolve, 60_000));
    });`;
  const child = spawn(process.execPath, ["--import", import.meta.resolve("tsx"), "--input-type=module", "-e", script]);
  onTestFinished(() => void child.kill());
  const [[folder], ended] = await Promise.all([once(child.stdout.setEncoding("utf8"), "data"), once(child, "close")]);
  expect([folder, existsSync(folder), ended]).toEqual([expect.stringContaining("belay-test-"), false, outcome]);
});
