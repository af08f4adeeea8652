import type { CliCommand } from "../command.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { jsonSchema } from "../output/json-schema.ts";
import { printJson } from "../output/print.ts";

export const command: CliCommand<object> = {
  flags: [{ ...OUTPUT_FLAG, default: "json" }],
  async run(_args, _options, terminal) {
    printJson(terminal, jsonSchema());
    return 0;
  },
};
