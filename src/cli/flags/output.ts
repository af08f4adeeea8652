import type { Flag } from "../command.ts";

export const OUTPUT_FLAG: Flag = {
  flag: "-o, --output <format>",
  description: "the output format",
  default: "text",
  choices: ["text", "json"],
};
