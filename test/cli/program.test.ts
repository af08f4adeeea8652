import { expect, test } from "vitest";
import { belay } from "../support/cli.ts";

test.each([
  [["--timeout", "10"], {}, 'error: --timeout: "10" is not a duration.'],
  [[], { BELAY_POLL: "often" }, 'error: BELAY_POLL: "often" is not a duration.'],
  [[], { BELAY_OUTPUT: "xml" }, 'error: BELAY_OUTPUT is "xml". Set it to one of text, json.'],
  [["--nope"], {}, "Add --help to see the usage."],
])("a usage error names the flag or variable and a remedy, before any work: %j %j", async (flags, env, message) => {
  const result = await belay(["wait", "--repo", "/nowhere", ...flags], { env });
  expect(result).toEqual({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
});
