import { formatFinding } from "../../base/problem.ts";
import type { FileChanges, Tree } from "../../git/port.ts";
import type { RevertRequest } from "../../release/reconciler/port.ts";
import { isInside } from "../../source/files/paths.ts";
import type { Source, SourceReader } from "../../source/port.ts";
import { rootOf } from "../../source/reader.ts";
import { type BaseCommit, DirectEdits } from "./direct-edits.ts";
import { type ExpectedField, ExpectedState, hasExpectedField } from "./expected-state.ts";
import { ParsedTree } from "./parsed-tree.ts";
import { producerChanges } from "./producer-changes.ts";
import { searchForUndo } from "./search.ts";
import { MAX_TRIALS, TooManyTrialsError, TrialReader } from "./trial-reader.ts";

export interface RevertInputs {
  request: RevertRequest;
  /** Only forks of it are used, so its cache is not affected. */
  reader: SourceReader;
  /** The instance's `--path`. */
  path: string;
  tip: Tree;
  /** For each workload, the commit of the version to go back to, or else the parent of the commit that failed. */
  bases: readonly Tree[];
  signal?: AbortSignal;
}

export type ProvenRevert =
  /** `outsidePath` says that a changed file lies outside `--path`, where other clusters may read it too. */
  | { outcome: "proven"; changes: FileChanges; outsidePath: boolean }
  | { outcome: "already-stable" }
  /** The tip holds neither the failed version nor the stable one. */
  | { outcome: "overtaken" }
  | { outcome: "unproven"; reason: string };

function distinctBases({ bases, signal }: RevertInputs, reader: SourceReader): BaseCommit[] {
  const isSame = (a: Tree, b: Tree): boolean =>
    a.files.size === b.files.size && [...a.files].every(([path, { id }]) => b.files.get(path)?.id === id);
  return bases
    .filter((tree, index) => bases.findIndex((other) => other === tree || isSame(other, tree)) === index)
    .map((tree) => {
      let source: Promise<Source> | undefined;
      return {
        parsed: new ParsedTree(tree, reader.renderers),
        source: () => (source ??= reader.fork().read(tree, signal)),
      };
    });
}

async function prove(
  inputs: RevertInputs,
  expected: ExpectedState,
  bases: BaseCommit[],
  trials: TrialReader,
): Promise<ProvenRevert> {
  const { tip } = inputs;
  const direct = new DirectEdits(new ParsedTree(tip, inputs.reader.renderers), bases);
  await direct.applyAll(expected);
  const attempt = async (fields: ExpectedField[]): Promise<ProvenRevert> => {
    let changes: FileChanges = direct.changes;
    for (const base of bases) {
      const source = await trials.read(changes);
      const unmet = fields.filter((field) => !hasExpectedField(source, field));
      if (unmet.length > 0) changes = await searchForUndo({ tip, changes, source, base, fields: unmet, trials });
    }
    const reason = expected.findMismatch(await trials.read(changes));
    if (reason) return { outcome: "unproven", reason };
    const root = rootOf(inputs.path);
    return { outcome: "proven", changes, outsidePath: [...changes.keys()].some((path) => !isInside(path, root)) };
  };
  // Objects that only the failed version used are removed too, unless removing them would change something else.
  const thorough = await attempt(expected.fields);
  const required = expected.fields.filter(({ optional }) => !optional);
  return thorough.outcome === "proven" || required.length === expected.fields.length ? thorough : attempt(required);
}

/**
 * Finds the edits to the tip that undo a failed version and nothing else, and proves them by reading the result.
 * Throws only when the reader throws.
 */
export async function proveRevert(inputs: RevertInputs): Promise<ProvenRevert> {
  const { request, tip, signal } = inputs;
  const reader = inputs.reader.fork();
  const trials = new TrialReader(tip, reader, signal);
  const source = await trials.read(new Map());
  const error = source.findings.find(({ severity }) => severity === "error");
  if (error)
    return {
      outcome: "unproven",
      reason: `the branch has an error: ${formatFinding({ ...error, remedy: undefined })}`,
    };
  const version = request.versionIn(source);
  if (version !== "failed") return { outcome: version === "stable" ? "already-stable" : "overtaken" };
  const bases = distinctBases(inputs, reader);
  const requested = request.expectedObjects(source);
  const objects = new Map([...(await producerChanges(requested, source, bases)), ...requested]);
  try {
    return await prove(inputs, new ExpectedState(request, source, objects), bases, trials);
  } catch (thrown) {
    if (!(thrown instanceof TooManyTrialsError)) throw thrown;
    return {
      outcome: "unproven",
      reason: `${MAX_TRIALS} renders were not enough to separate the failed version's edits from the other edits`,
    };
  }
}
