import { existsSync } from "node:fs";
import { join } from "node:path";

/** A path in the public data that some suites read. */
export function corpus(path = ""): string {
  const root = process.env.BELAY_CORPUS;
  if (!root || !existsSync(join(root, path)))
    throw new Error(`Set BELAY_CORPUS to the folder that holds ${path || "the corpus"}.`);
  return join(root, path);
}
