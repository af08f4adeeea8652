import { toMs } from "../base/duration.ts";
import type { FieldError } from "../base/problem.ts";
import type { Hook, LoadHookSpec } from "../policy/schema/hooks.ts";

/** The characters that HTTP allows in a header's name and value. */
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

export function isValidHeader(name: string, value: string): boolean {
  return HEADER_NAME.test(name) && HEADER_VALUE.test(value);
}

/** Validates the rules of a hook that its schema cannot express. Paths are relative to the hook. */
export function validateHook(hook: Hook): FieldError[] {
  const actions = (["url", "job", "load"] as const).filter((action) => hook[action] !== undefined);
  if (actions.length !== 1) {
    const has = actions.length === 0 ? "nothing to do" : actions.join(" and ");
    return [
      {
        path: actions.slice(1, 2),
        message: `hook "${hook.name}" has ${has}`,
        remedy: "Give one of url, job and load.",
      },
    ];
  }
  const errors = [
    ...(hook.url === undefined ? [] : validateUrl(hook.url, ["url"])),
    ...(hook.job ? validateJob(hook, hook.job) : []),
    ...(hook.load ? validateLoad(hook, hook.load) : []),
  ];
  for (const field of ["timeout", "deadline"] as const) {
    if (toMs(hook[field] ?? "1s") > 0) continue;
    errors.push({ path: [field], message: `a ${field} of zero can never be met`, remedy: "Give a longer one." });
  }
  return errors;
}

/** The messages do not quote the URL, because it may hold a password. */
function validateUrl(url: string, path: string[]): FieldError[] {
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
    return [{ path, message: "this is not an http or https URL", remedy: "Write one such as http://tests.shop/run." }];
  }
  if (!new URL(url).password) return [];
  const remedy = "Put an Authorization header in a Secret, and name it in headersFrom.";
  return [{ path, severity: "warning", message: "the URL holds a password, which is now in git", remedy }];
}

function validateJob({ type, headersFrom }: Hook, job: Record<string, unknown>): FieldError[] {
  if (type === "event" || type === "verify-pods") {
    return [{ path: ["job"], message: `a hook of type ${type} cannot be a Job`, remedy: "Give it a url." }];
  }
  const errors: FieldError[] = [];
  const pod = (job.template as { spec?: { containers?: unknown; restartPolicy?: unknown } } | undefined)?.spec;
  if (!Array.isArray(pod?.containers) || pod.containers.length === 0) {
    const remedy = "Give the Job's spec alone, with template.spec.containers.";
    errors.push({ path: ["job"], message: "the Job has no containers", remedy });
  }
  if (pod?.restartPolicy === "Always") {
    const path = ["job", "template", "spec", "restartPolicy"];
    errors.push({
      path,
      message: "a Job's restartPolicy cannot be Always",
      remedy: "Leave it out, or write OnFailure.",
    });
  }
  if (headersFrom) {
    errors.push({ path: ["headersFrom"], message: "a Job sends no headers", remedy: "Use envFrom in its container." });
  }
  return errors;
}

function validateLoad(
  { type }: Hook,
  { url, path, port, host = "", headers = {}, duration }: LoadHookSpec,
): FieldError[] {
  const errors = url === undefined ? [] : validateUrl(url, ["load", "url"]);
  const report = (at: string[], message: string, remedy: string): void =>
    void errors.push({ path: at, message, remedy });
  if (type !== "rollout" && type !== "pre-rollout") {
    report(["type"], `load gives no verdict, so it cannot be a hook of type ${type}`, "Use rollout or pre-rollout.");
  }
  if (url !== undefined && (path !== "/" || port !== undefined)) {
    report(["load", "url"], "url cannot be combined with path or port", "Write them in the URL.");
  }
  if (!isValidHeader("host", host))
    report(["load", "host"], "this is not a host name", "Write it in ASCII, on one line.");
  for (const [name, value] of Object.entries(headers)) {
    if (isValidHeader(name, value)) continue;
    report(
      ["load", "headers", name],
      `${JSON.stringify(name)} is not a valid header`,
      "Write it in ASCII, on one line.",
    );
  }
  if (toMs(duration) === 0)
    report(["load", "duration"], "load with a duration of zero sends nothing", "Give a longer one.");
  return errors;
}
