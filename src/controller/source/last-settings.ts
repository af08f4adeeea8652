// The default Settings sync, release and prune, which a repository's own may be there to prevent. So Settings that are
// missing only because a unit cannot be read must stay in effect.
import type { Finding } from "../../base/problem.ts";
import type { Settings } from "../../policy/schema/settings.ts";
import type { Source } from "../../source/port.ts";

/** `last` are the Settings of the last accepted commit, if it had any. */
export function withLastSettings(source: Source, last: Settings | undefined): Source {
  if (source.hasSettings || !last) return source;
  const failed = [...(source.units?.values() ?? [])].find(({ failure }) => failure);
  if (!failed) return source;
  const warning: Finding = {
    severity: "warning",
    message: `the last Settings stay in effect, because the commit's may be in ${failed.id}, which cannot be read`,
    remedy: "Correct that unit, or commit Settings outside it.",
  };
  return { ...source, settings: last, hasSettings: true, findings: [warning, ...source.findings] };
}
