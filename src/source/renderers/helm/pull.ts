import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { Problem, type SourceLocation } from "../../../base/problem.ts";
import { redactStderr } from "../stderr.ts";
import { type ProgramContext, withWorkspace } from "../workspace.ts";
import type { RemoteChart } from "./release.ts";

/** The environment variables that a download needs, including the paths of Helm's credential files. */
const PASSED_VARIABLES = /^((https?|no)_proxy|SSL_CERT_(FILE|DIR)|HELM_(REGISTRY|REPOSITORY)_CONFIG)$/i;

/** Downloads a chart's archive. */
export function pullChart(
  { repository, name, version }: RemoteChart,
  at: SourceLocation,
  context: ProgramContext,
): Promise<Buffer> {
  const env = Object.fromEntries(Object.entries(context.env).filter(([variable]) => PASSED_VARIABLES.test(variable)));
  const source = repository.startsWith("oci:")
    ? [`${repository.replace(/\/$/, "")}/${name}`]
    : [name, `--repo=${repository}`];
  return withWorkspace(new Map(), context, async ({ folder, run }) => {
    const result = await run({ program: "helm", args: ["pull", ...source, `--version=${version}`], env });
    const [archive] = await readdir(folder);
    if ("output" in result && archive) return readFile(join(folder, archive));
    const stderr = "stderr" in result ? redactStderr(result.stderr, []) : "helm saved nothing";
    // The chart may be published a moment after the commit that names it, so even "not found" is tried again.
    throw new Problem(`cannot download the chart ${name} ${version}: ${stderr}`, {
      at,
      remedy: "Check the repository, the name and the version.",
      exitCode: 2,
    });
  });
}
