import type { Finding } from "../../base/problem.ts";
import { plural } from "../../base/text.ts";
import { validateRoutes } from "../../plan/route-validation.ts";
import { hasErrors } from "../../source/findings.ts";
import type { Source } from "../../source/port.ts";
import type { CliCommand } from "../command.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder } from "../flags/folder.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { printFindings, printJson } from "../output/print.ts";

interface Options extends FolderOptions {
  output: "text" | "json";
  strict?: boolean;
}

function summary({ objects, policies }: Source, findings: Finding[]): string {
  const count = (severity: Finding["severity"]): string =>
    plural(findings.filter((finding) => finding.severity === severity).length, severity);
  const read = `${plural(objects.size, "object")}, ${plural(policies.size, "workload")} with a policy`;
  return `${read}: ${count("error")}, ${count("warning")}\n`;
}

export const command: CliCommand<Options> = {
  flags: [...FOLDER_FLAGS, { flag: "--strict", description: "fail on warnings too" }, OUTPUT_FLAG],
  async run([dir], options, terminal) {
    const { tree, reader } = await openFolder(dir, options, terminal);
    const source = await reader.read(tree, terminal.signal);
    const findings = [...source.findings, ...validateRoutes(source)];
    if (source.objects.size === 0 && !hasErrors(findings)) {
      findings.push({ severity: "warning", message: "there are no objects", remedy: "Check the folder and --path." });
    }
    const valid = !hasErrors(findings) && !(options.strict && findings.some(({ severity }) => severity === "warning"));
    if (options.output === "json") {
      printJson(terminal, { valid, objects: source.objects.size, workloadsWithPolicy: source.policies.size, findings });
    } else {
      printFindings(terminal.stdout, findings);
      terminal.stdout.write(summary(source, findings));
    }
    return valid ? 0 : 1;
  },
};
