import { lstatSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { type KubeObject, keyOf } from "../../base/object.ts";
import { describeError, formatFinding, Problem } from "../../base/problem.ts";
import { plural } from "../../base/text.ts";
import { workloadId } from "../../base/workload-id.ts";
import { type StarterPolicy, starterPolicies } from "../../init/starter-policy.ts";
import { isWorkload } from "../../release/workloads/registry.ts";
import { withChanges } from "../../source/files/memory-tree.ts";
import { hasErrors } from "../../source/findings.ts";
import type { Source } from "../../source/port.ts";
import { type CliCommand, OUTPUT_FLAG, printJson, type Terminal } from "../command.ts";
import { FOLDER_FLAGS, type FolderOptions, openFolder, printFindings, type SourceFolder } from "../flags/folder.ts";

interface Options extends FolderOptions {
  dryRun?: boolean;
  output: "text" | "json";
}

interface Draft {
  file: string;
  text: string;
  policies: StarterPolicy[];
}

const MOST_DRAFTS = 20;

/** The first file name, and with it the first policy names, that clash with nothing in the repository. */
async function draftFor(
  workloads: KubeObject[],
  source: Source,
  folder: SourceFolder,
  signal: AbortSignal,
): Promise<Draft> {
  const objects = [...source.objects.values()].map(({ object }) => object);
  const targetOf = (workload: KubeObject): Record<string, string> => {
    const { name, namespace = "" } = workload.metadata;
    const namesake = objects.some((other) => other !== workload && other.metadata.name === name && isWorkload(other));
    // A namespace that only the default supplied may be another one when Belay runs.
    const stated = namesake || source.objects.get(keyOf(workload))?.asRead.metadata.namespace !== undefined;
    return { kind: workload.kind, ...(stated && { namespace }), name };
  };
  let fault = "every usual file name is taken";
  for (let number = 1; number <= MOST_DRAFTS; number++) {
    const suffix = number === 1 ? "" : `-${number}`;
    const file = `policies/belay${suffix}.yaml`;
    if (folder.tree.files.has(file)) continue;
    const policies = starterPolicies(workloads, objects, { targetOf, suffix });
    const text = policies.map((policy) => policy.text).join("---\n");
    const read = await folder.reader.read(withChanges(folder.tree, new Map([[file, Buffer.from(text)]])), signal);
    const error = read.findings.find(({ severity }) => severity === "error");
    if (!error && workloads.every((workload) => read.policies.has(keyOf(workload)))) return { file, text, policies };
    fault = error ? formatFinding(error) : `${file} would not be read`;
  }
  throw new Problem(`no policy could be added: ${fault}`, { remedy: "Check policies/ and .belayignore." });
}

function write(root: string, { file, text }: Draft): void {
  const path = join(root, file);
  try {
    if (lstatSync(dirname(path), { throwIfNoEntry: false })?.isSymbolicLink()) throw new Error("policies is a symlink");
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text, { flag: "wx" });
  } catch (cause) {
    throw new Problem(`cannot write ${path}: ${describeError(cause)}`, {
      remedy: "Print the policy with --dry-run, and save it yourself.",
      exitCode: 2,
      cause,
    });
  }
}

function tell(draft: Draft | undefined, { output, dryRun }: Options, terminal: Terminal): void {
  const policies = (draft?.policies ?? []).map(({ name, workloads }) => ({
    name,
    workloads: workloads.map(workloadId),
  }));
  if (output === "json") {
    printJson(terminal, { file: draft?.file, written: draft !== undefined && !dryRun, policies, text: draft?.text });
  } else if (!draft) terminal.stdout.write("Every workload has a policy already.\n");
  else if (dryRun) terminal.stdout.write(draft.text);
  else {
    const lines = policies.map(({ name, workloads }) => `  ${name}: ${plural(workloads.length, "workload")}\n`);
    const rehearsal = `belay simulate ${draft.file}${policies.length > 1 ? ` --policy ${policies[0]?.name}` : ""}`;
    const next = `Read it, rehearse it with ${rehearsal}, and commit it. Adding a policy restarts no pod.`;
    terminal.stdout.write(`Wrote ${draft.file}\n${lines.join("")}${next}\n`);
  }
}

export const command: CliCommand<Options> = {
  flags: [...FOLDER_FLAGS, { flag: "--dry-run", description: "print the policy, and write nothing" }, OUTPUT_FLAG],

  async run([dir], options, terminal) {
    const folder = await openFolder(dir, options, terminal);
    const source = await folder.reader.read(folder.tree, terminal.signal);
    if (hasErrors(source.findings)) {
      printFindings(terminal.stderr, source.findings);
      return 1;
    }
    const workloads = [...source.objects.values()].map(({ object }) => object).filter(isWorkload);
    if (workloads.length === 0) {
      throw new Problem(`there is no Deployment, StatefulSet or DaemonSet in ${join(folder.root, options.path)}`, {
        remedy: "Name the folder that holds your manifests.",
      });
    }
    const bare = workloads.filter((workload) => !source.policies.has(keyOf(workload)));
    const draft = bare.length > 0 ? await draftFor(bare, source, folder, terminal.signal) : undefined;
    if (draft && !options.dryRun) write(folder.root, draft);
    tell(draft, options, terminal);
    return 0;
  },
};
