import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describeRef, refOf } from "../../base/object.ts";
import { describeError, type Finding, Problem } from "../../base/problem.ts";
import { formatPath } from "../../base/value.ts";
import { argo } from "../../compat/argo/translator.ts";
import type { Conversion } from "../../compat/conversion.ts";
import { flagger } from "../../compat/flagger/translator.ts";
import { rewriteFiles, verifyRewrite } from "../../compat/rewrite-files.ts";
import { withChanges } from "../../source/files/memory-tree.ts";
import { resolveTree } from "../../source/files/resolved-tree.ts";
import { hasErrors } from "../../source/findings.ts";
import type { Source, Translator } from "../../source/port.ts";
import { toJson, toYaml } from "../../yaml/print.ts";
import { type CliCommand, OUTPUT_FLAG, printJson } from "../command.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder, printFindings, type SourceFolder } from "../flags/folder.ts";

interface Options extends FolderOptions {
  write?: boolean;
  output: "text" | "json";
}

const TAKE_OVER_FIRST: Finding = {
  severity: "warning",
  message: "the converted documents do not take over from a live controller",
  remedy: "Where one has run, move the workloads first, as docs/migration.md describes.",
};

function recording(translator: Translator<Conversion>, conversions: Conversion[]): Translator {
  return {
    claims: translator.claims,
    async translate(documents, objects) {
      const made = await translator.translate(documents, objects);
      conversions.push(...made);
      return made;
    },
  };
}

/** Its values would be printed, or written in the clear. */
function refuseEncrypted(conversions: Conversion[]): void {
  const secret = conversions.find(({ from }) => from.decrypted?.length);
  if (!secret) return;
  const remedy = "Convert it by hand, and list its file in .belayignore meanwhile.";
  throw new Problem(`${secret.kind} ${secret.name} holds encrypted values`, { remedy, at: secret.from.at });
}

function editsToMake({ objects }: Source, conversions: Conversion[]): Finding[] {
  return conversions.flatMap(({ edits }) =>
    edits.flatMap(({ key, path, value }): Finding[] => {
      const declared = objects.get(key);
      if (!declared) return [];
      const remedy = `Set it to ${declared.decrypted ? "its equivalent" : toJson(value)}.`;
      return [
        {
          severity: "warning",
          message: `${describeRef(refOf(declared.object))}: ${formatPath(path)} must change too`,
          remedy,
          at: declared.at,
        },
      ];
    }),
  );
}

async function write(
  { root, tree, reader }: SourceFolder,
  source: Source,
  conversions: Conversion[],
  signal: AbortSignal,
): Promise<string[]> {
  const changes = await rewriteFiles(await resolveTree(tree), source, conversions);
  verifyRewrite(source, await reader.read(withChanges(tree, changes), signal));
  for (const [file, bytes] of changes) {
    try {
      if (bytes) writeFileSync(join(root, file), bytes);
      else rmSync(join(root, file));
    } catch (cause) {
      throw new Problem(`cannot write ${file}: ${describeError(cause)}`, {
        remedy: "Undo the rest with git restore.",
        exitCode: 2,
        cause,
      });
    }
  }
  return [...changes.keys()].sort();
}

export const command: CliCommand<Options> = {
  flags: [...FOLDER_FLAGS, { flag: "--write", description: "replace the documents in their files" }, OUTPUT_FLAG],

  async run([dir], options, terminal) {
    const conversions: Conversion[] = [];
    const translators = [flagger, argo].map((translator) => recording(translator, conversions));
    const converting = await openFolder(dir, options, terminal, translators);
    const source = await converting.reader.read(converting.tree, terminal.signal);
    refuseEncrypted(conversions);
    const failed = hasErrors(source.findings);
    if (conversions.length === 0 && !failed) {
      const remedy = "Name the folder that holds your Canaries or Rollouts.";
      throw new Problem(`there is nothing to convert in ${join(converting.root, options.path)}`, { remedy });
    }
    const writes = options.write && !failed;
    const written = writes
      ? await write(await openFolder(dir, options, terminal), source, conversions, terminal.signal)
      : [];
    const documents = failed ? [] : conversions.flatMap((one) => one.documents.map(({ value }) => value));
    const advice = failed ? [] : [...(writes ? [] : editsToMake(source, conversions)), TAKE_OVER_FIRST];
    const findings = [...source.findings, ...advice];
    if (options.output === "json") printJson(terminal, { documents, written, findings });
    else {
      const lines = writes ? written.map((file) => `Rewrote ${file}\n`) : documents.map((one) => toYaml(one as object));
      terminal.stdout.write(lines.join(writes ? "" : "---\n"));
      printFindings(terminal.stderr, findings);
    }
    return failed ? 1 : 0;
  },
};
