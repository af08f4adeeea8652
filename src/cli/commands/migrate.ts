import { migrate } from "../../compat/migrate.ts";
import { hasErrors } from "../../source/findings.ts";
import { toYaml } from "../../yaml/print.ts";
import type { CliCommand } from "../command.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder } from "../flags/folder.ts";
import { OUTPUT_FLAG } from "../flags/output.ts";
import { printFindings, printJson } from "../output/print.ts";

interface Options extends FolderOptions {
  write?: boolean;
  output: "text" | "json";
}

export const command: CliCommand<Options> = {
  flags: [
    ...FOLDER_FLAGS,
    { flag: "--write", description: "replace the original documents in their files" },
    OUTPUT_FLAG,
  ],

  async run([dir], options, terminal) {
    const write = options.write ?? false;
    const { documents, written, findings } = await migrate({
      openFolder: (translators) => openFolder(dir, options, terminal, translators),
      path: options.path,
      write,
      signal: terminal.signal,
    });
    if (options.output === "json") printJson(terminal, { documents, written, findings });
    else {
      const lines = write ? written.map((file) => `Rewrote ${file}\n`) : documents.map((one) => toYaml(one as object));
      terminal.stdout.write(lines.join(write ? "" : "---\n"));
      printFindings(terminal.stderr, findings);
    }
    return hasErrors(findings) ? 1 : 0;
  },
};
