import { fileURLToPath } from "node:url";
import { scratchDirectory } from "../../test/e2e/harness/processes.ts";
import { BELAY_ARGV } from "../../test/support/cli.ts";
import { SHOP } from "../../test/support/manifests.ts";
import { appFiles, appNames, filesOf } from "../support/apps.ts";
import { costAndPeak } from "../support/command.ts";
import { folderWith } from "../support/files.ts";
import { against, count, mib, type Result, ratio, type Trial } from "../support/report.ts";

const COMMANDS = {
  "`belay validate`": [...BELAY_ARGV, "validate"],
  "First sync on the sandbox": [fileURLToPath(new URL("../support/sandbox-sync.mjs", import.meta.url)), ...BELAY_ARGV],
};

export async function* scale(trial: Trial): AsyncGenerator<Result> {
  const scratch = scratchDirectory();
  const apps = trial.sized(1000);
  const folderOf = (size: number): string =>
    folderWith(scratch.path, { ...filesOf([SHOP]), ...appFiles(appNames(size)) });
  const [small, large] = [folderOf(apps), folderOf(10 * apps)];
  for (const [name, args] of Object.entries(COMMANDS)) {
    const [base, ours] = [await costAndPeak([...args, small]), await costAndPeak([...args, large])];
    const line = against(`${name}, ${count(40 * apps)} objects`, ours, [count(4 * apps), base], 11);
    yield {
      ...line,
      belay: `${line.belay}; ${mib(ours.peakMiB)}: ${ratio(ours.peakMiB, base.peakMiB)}`,
      baseline: `${line.baseline}; ${mib(base.peakMiB)}`,
      target: "11 x; 10 x",
      met: line.met && ours.peakMiB <= 10 * base.peakMiB,
    };
  }
  await scratch.remove();
}
