import { z } from "zod";
import { DURATION_PATTERN } from "../../base/duration.ts";

const DURATION_HINT = "must be a duration, such as 30s, 5m or 1h30m";

/**
 * A duration stays a string after parsing, so that a parsed policy is itself a valid policy. Convert it with `toMs`.
 */
export const duration = z.preprocess(
  (value) => (value === 0 ? "0" : value),
  z.string(DURATION_HINT).regex(DURATION_PATTERN, DURATION_HINT),
);

export const name = z.string().min(1).max(253);
export const percent = z.number().min(0).max(100);
export const strings = z.record(z.string(), z.string());

export const secretRef = z.strictObject({
  name: name.describe("The Secret's name."),
  namespace: name
    .optional()
    .describe("The Secret's namespace. By default, this document's namespace, or Belay's if the document has none."),
});
