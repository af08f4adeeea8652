import { createHash } from "node:crypto";
import { STATUS_BRANCH } from "../../support/branch.ts";
import { SECRET_PREFIX } from "../shop.ts";
import type { PromiseCheck } from "./check.ts";

/** A value as it is, in base64, and by the start of each hash that somebody could guess it from. */
function encodingsOf(value: string): string[] {
  const forms = [value, btoa(value)].flatMap((text) => [text, JSON.stringify(text), JSON.stringify({ TOKEN: text })]);
  return forms.flatMap((form) =>
    ["sha256", "sha1", "md5"].map((name) => createHash(name).update(form).digest("hex").slice(0, 10)),
  );
}

const values = Array.from({ length: 40 }, (_, serial) => SECRET_PREFIX + serial);
const SECRET_PATTERN = new RegExp(
  [SECRET_PREFIX, btoa(SECRET_PREFIX.slice(0, 6)), ...values.flatMap(encodingsOf)].join("|"),
);

/** 9. Secret values go to the API server, in Secrets, and nowhere else. */
export const secretsStayInSecrets: PromiseCheck = (trial) => {
  if (!trial.members.some(({ secret }) => secret)) return {};
  const search = (place: string, text: string) => {
    const found = SECRET_PATTERN.exec(text);
    if (found)
      trial.reportViolation(
        9,
        `${place} holds a secret: ${text.slice(Math.max(0, found.index - 80), found.index + 40)}`,
      );
  };
  const inner = trial.wire;
  trial.wire = (call, perform, host) => {
    const [first] = call.args;
    if (call.method === "commit") {
      search("a commit's message", first.message);
      for (const [path, bytes] of first.files) if (path.startsWith(".belay/")) search(path, String(bytes));
    } else if (call.port !== "git" && first?.kind !== "Lease") {
      search(
        `${call.port}.${call.method}`,
        JSON.stringify(first?.kind === "Secret" ? (first.metadata ?? first) : call.args),
      );
    }
    return inner(call, perform, host);
  };
  return {
    atRest() {
      search("the log", JSON.stringify(trial.logged));
      search("the status", JSON.stringify([trial.leading.statuses(), trial.leading.sync()]));
      search("the status branch", JSON.stringify(trial.remote.files(STATUS_BRANCH)));
    },
  };
};
