import { type CliCommand, OUTPUT_FLAG, printJson } from "../command.ts";
import { jsonSchema } from "../output/json-schema.ts";

export const command: CliCommand<object> = {
  flags: [{ ...OUTPUT_FLAG, default: "json" }],
  async run(_args, _options, terminal) {
    printJson(terminal, jsonSchema());
    return 0;
  },
};
