import { fileURLToPath } from "node:url";
import { BELAY_ARGV } from "../../test/support/cli.ts";
import { meanCost } from "../support/command.ts";
import { against, medianCost, type Result, repeated, type Trial } from "../support/report.ts";
import type { Cost } from "../support/usage.ts";

const SAMPLES = fileURLToPath(new URL("../../samples/repo", import.meta.url));

export async function* startup(trial: Trial): AsyncGenerator<Result> {
  const rounds = await repeated(trial.sized(5), async () => ({
    node: await meanCost(["-e", "0"], 4),
    help: await meanCost([...BELAY_ARGV, "--help"], 4),
    validate: await meanCost([...BELAY_ARGV, "validate", SAMPLES], 4),
  }));
  const of = (command: keyof (typeof rounds)[number]): Cost => medianCost(rounds.map((round) => round[command]));
  yield against("`belay --help`", of("help"), ["`node -e 0`", of("node")], 4);
  yield against("`belay validate` on the samples", of("validate"), ["`node -e 0`", of("node")], 8);
}
