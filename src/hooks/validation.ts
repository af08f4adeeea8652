import { toMs } from "../base/duration.ts";
import type { FieldError } from "../base/problem.ts";
import type { Hook, LoadHookSpec } from "../policy/schema/hooks.ts";

/** What HTTP allows in a header. */
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

export function isValidHeader(name: string, value: string): boolean {
  return HEADER_NAME.test(name) && HEADER_VALUE.test(value);
}

/** What the schema cannot see. Paths are relative to the hook. */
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
  const faults = [
    ...(hook.url === undefined ? [] : validateUrl(hook.url, ["url"])),
    ...(hook.job ? validateJob(hook, hook.job) : []),
    ...(hook.load ? validateLoad(hook, hook.load) : []),
  ];
  for (const field of ["timeout", "deadline"] as const) {
    if (toMs(hook[field] ?? "1s") > 0) continue;
    faults.push({ path: [field], message: `a ${field} of zero can never be met`, remedy: "Give a longer one." });
  }
  return faults;
}

/** The URL is not quoted, since it may hold a password. */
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
  const faults: FieldError[] = [];
  const pod = (job.template as { spec?: { containers?: unknown; restartPolicy?: unknown } } | undefined)?.spec;
  if (!Array.isArray(pod?.containers) || pod.containers.length === 0) {
    const remedy = "Give the Job's spec alone, with template.spec.containers.";
    faults.push({ path: ["job"], message: "the Job has no containers", remedy });
  }
  if (pod?.restartPolicy === "Always") {
    const path = ["job", "template", "spec", "restartPolicy"];
    faults.push({ path, message: "a Job's pod cannot restart always", remedy: "Leave it out, or write OnFailure." });
  }
  if (headersFrom) {
    faults.push({ path: ["headersFrom"], message: "a Job sends no headers", remedy: "Use envFrom in its container." });
  }
  return faults;
}

function validateLoad(
  { type }: Hook,
  { url, path, port, host = "", headers = {}, duration }: LoadHookSpec,
): FieldError[] {
  const faults = url === undefined ? [] : validateUrl(url, ["load", "url"]);
  const fault = (at: string[], message: string, remedy: string): void =>
    void faults.push({ path: at, message, remedy });
  if (type !== "rollout" && type !== "pre-rollout") {
    fault(["type"], `load gives no verdict, so it cannot be a hook of type ${type}`, "Use rollout or pre-rollout.");
  }
  if (url !== undefined && (path !== "/" || port !== undefined)) {
    fault(["load", "url"], "url takes the place of path and port", "Write them in the URL.");
  }
  if (!isValidHeader("host", host))
    fault(["load", "host"], "this is not a host name", "Write it in ASCII, on one line.");
  for (const [name, value] of Object.entries(headers)) {
    if (isValidHeader(name, value)) continue;
    fault(
      ["load", "headers", name],
      `${JSON.stringify(name)} is not a valid header`,
      "Write it in ASCII, on one line.",
    );
  }
  if (toMs(duration) === 0) fault(["load", "duration"], "load of no duration sends nothing", "Give a longer one.");
  return faults;
}
