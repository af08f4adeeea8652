// Turns Zod's issues into messages for the person who wrote the YAML.
import type { z } from "zod";
import type { FieldError } from "../../base/problem.ts";
import { didYouMean } from "../../base/suggest.ts";
import { type ValuePath, valueAt } from "../../base/value.ts";

type Issue = z.core.$ZodIssue;
type Schema = z.core.$ZodType;

const TYPE_NAMES: Record<string, string> = {
  string: "text",
  number: "a number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list",
  object: "a mapping",
  record: "a mapping",
};

/** The field names that the schema allows in the mapping at a path. */
function fieldNames(schema: Schema | undefined, path: ValuePath): string[] {
  if (!schema) return [];
  const { def } = (schema as z.core.$ZodTypes)._zod;
  const [step, ...rest] = path;
  if ("innerType" in def) return fieldNames(def.innerType, path);
  if (def.type === "pipe") return [def.in, def.out].flatMap((side) => fieldNames(side, path));
  if (def.type === "union") return def.options.flatMap((option) => fieldNames(option, path));
  if (def.type === "array") return fieldNames(def.element, rest);
  if (def.type === "record") return step === undefined ? [] : fieldNames(def.valueType, rest);
  if (def.type !== "object") return [];
  return step === undefined ? Object.keys(def.shape) : fieldNames(valueAt(def.shape, [step]) as Schema, rest);
}

function describeBound(issue: z.core.$ZodIssueTooSmall | z.core.$ZodIssueTooBig): string {
  const isMinimum = issue.code === "too_small";
  const limit = isMinimum ? issue.minimum : issue.maximum;
  const unit = { array: " entries", string: " characters" }[issue.origin as string];
  if (unit)
    return isMinimum && limit === 1
      ? "may not be empty"
      : `must have at ${isMinimum ? "least" : "most"} ${limit}${unit}`;
  if (issue.inclusive) return `must be at ${isMinimum ? "least" : "most"} ${limit}`;
  return `must be ${isMinimum ? "above" : "below"} ${limit}`;
}

/** The message for an issue that the schema has no message for. It never quotes a value, which may be secret. */
function describeIssue(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === "invalid_type") return `must be ${TYPE_NAMES[issue.expected] ?? issue.expected}`;
  if (issue.code === "too_small" || issue.code === "too_big") return describeBound(issue as z.core.$ZodIssueTooSmall);
  if (issue.code === "invalid_value") return `must be one of ${issue.values.join(", ")}`;
  if (issue.code === "invalid_format" && issue.format === "datetime")
    return "must be a time, such as 2030-12-24T18:00:00Z";
  return undefined;
}

function remedyFor(issue: Issue, given: unknown): string | undefined {
  if (issue.code === "invalid_value" && typeof given === "string")
    return didYouMean(given, issue.values.map(String), "") || undefined;
  if (issue.code !== "invalid_type") return undefined;
  if (given === null) return "Give it a value, or remove it.";
  if (issue.message === "must be text" && typeof given !== "object") return "Put it in quotes.";
  const isNumeric = issue.expected === "number" && typeof given === "string" && /^[\d.,]+ ?%?$/.test(given);
  return isNumeric ? "Write it with no quotes and no %, and with a point for decimals." : undefined;
}

/** The alternative of a union that the writer most likely meant: one of the right type, with the fewest issues. */
function likeliestAlternative(alternatives: Issue[][]): Issue[] | undefined {
  const weight = (issues: Issue[]): number =>
    issues.reduce((sum, issue) => sum + (issue.code === "unrecognized_keys" ? issue.keys.length : 1), 0);
  const fitting = alternatives.filter(
    (issues) => !issues.some(({ code, path }) => code === "invalid_type" && path.length === 0),
  );
  return fitting.sort((a, b) => weight(a) - weight(b))[0];
}

function toFieldErrors(issue: Issue, around: ValuePath, schema: Schema, input: unknown): FieldError[] {
  const path = [...around, ...(issue.path as (string | number)[])];
  if (issue.code === "unrecognized_keys") {
    const known = fieldNames(schema, path);
    return issue.keys.map((key) => ({
      path: [...path, key],
      message: "is not a known field",
      remedy: didYouMean(key, [...new Set(known)]),
    }));
  }
  const meant = issue.code === "invalid_union" ? likeliestAlternative(issue.errors) : undefined;
  if (meant) return meant.flatMap((inner) => toFieldErrors(inner, path, schema, input));
  const given = valueAt(input, path);
  const isAbsent = given === undefined && typeof valueAt(input, path.slice(0, -1)) === "object";
  if (isAbsent && issue.code !== "custom") return [{ path, message: "is required", remedy: "Add it." }];
  if (issue.code === "invalid_union" && issue.errors.length > 0) {
    const types = new Set(issue.errors.map(([first]) => first?.message.replace(/^must be /, "")));
    return [{ path, message: `must be ${[...types].join(", or ")}` }];
  }
  return [{ path, message: issue.message, remedy: remedyFor(issue, given) }];
}

/** Returns the parsed value, or every error. Each message is worded to follow the name of its field. */
export function parseWithSchema<Output>(
  schema: z.ZodType<Output>,
  input: unknown,
): { value: Output } | { errors: FieldError[] } {
  const result = schema.safeParse(input, { error: describeIssue, jitless: true });
  if (result.success) return { value: result.data };
  return { errors: result.error.issues.flatMap((issue) => toFieldErrors(issue, [], schema, input)) };
}
