import type { FileChanges, Tree } from "../../git/port.ts";
import { withChanges } from "../../source/files/memory-tree.ts";
import { hasErrors } from "../../source/findings.ts";
import type { Source } from "../../source/port.ts";
import type { RenderOrigin } from "../../source/renderers/batch.ts";
import type { BaseCommit } from "./direct-edits.ts";
import { type ExpectedField, hasExpectedField } from "./expected-state.ts";
import { editIdsOf, type FileUndo, findFileUndos } from "./file-undo.ts";
import { ParsedTree } from "./parsed-tree.ts";
import type { TrialReader } from "./trial-reader.ts";

export interface UndoSearch {
  tip: Tree;
  /** Changes already settled on, and what the tip says with them. */
  changes: FileChanges;
  source: Source;
  base: BaseCommit;
  fields: readonly ExpectedField[];
  trials: TrialReader;
}

/** Groups up to this size are tried one edit at a time, which is cheaper when most are needed. */
const SMALL_GROUP = 4;

/** Drops from `edits` all that `holds` can do without. Earlier edits are dropped by preference. */
export async function minimizeEdits(
  edits: string[],
  holds: (kept: ReadonlySet<string>) => Promise<boolean>,
): Promise<Set<string>> {
  let kept = new Set(edits);
  const drop = async (group: string[]): Promise<void> => {
    const dropped = new Set(group);
    const rest = new Set([...kept].filter((edit) => !dropped.has(edit)));
    if (rest.size > 0 && (await holds(rest))) {
      kept = rest;
    } else if (group.length > 1) {
      const size = group.length <= SMALL_GROUP ? 1 : Math.ceil(group.length / 2);
      for (let from = 0; from < group.length; from += size) await drop(group.slice(from, from + size));
    }
  };
  await drop(edits);
  return kept;
}

function originsOf(source: Source, aims: readonly ExpectedField[]): RenderOrigin[] {
  return [...new Set(aims.flatMap(({ key }) => source.objects.get(key)?.origin ?? []))];
}

/** In the order to drop them: an overlay's edits before its base's, and a file's return after what refers to it. */
async function findCandidateUndos({ tip, changes, source, base, fields }: UndoSearch): Promise<FileUndo[]> {
  const shelf = new ParsedTree(withChanges(tip, changes));
  const before = await base.source();
  const origins = [...originsOf(source, fields), ...originsOf(before, fields)];
  const written = fields.flatMap(({ key }) => source.objects.get(key)?.at.file ?? []);
  const undos: FileUndo[] = [];
  for (const path of new Set([...origins.flatMap(({ inputs }) => inputs), ...written])) {
    const standsAlone = origins.some(({ via, root }) => via === "sops" && root === path);
    if (shelf.differs(path, base.parsed.tree))
      undos.push(...(await findFileUndos(path, shelf, base.parsed, standsAlone)));
  }
  const order = ["whole", "parts", "presence"];
  return undos.sort((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind));
}

function applyUndos(search: UndoSearch, undos: readonly FileUndo[], kept: ReadonlySet<string>): FileChanges {
  const changes = new Map(search.changes);
  const replaced = new Set<string>();
  for (const { path, kind, undo } of undos) {
    const bytes = replaced.has(path) ? undefined : undo((id) => kept.has(id));
    if (bytes === undefined) continue;
    changes.set(path, bytes);
    if (kind === "whole") replaced.add(path);
  }
  return changes;
}

/** A file that came with the failed version, and that nothing takes in any more, goes with it. */
function withoutOrphans({ source, base, fields }: UndoSearch, changes: FileChanges, result: Source): FileChanges {
  const origins = new Set([...result.objects.values()].map(({ origin }) => origin));
  const used = new Set([...origins].flatMap((origin) => origin?.inputs ?? []));
  const inputs = originsOf(source, fields).flatMap((origin) => origin.inputs);
  const orphans = inputs.filter((path) => !used.has(path) && !base.parsed.tree.files.has(path));
  return new Map([...changes, ...orphans.map((path) => [path, null] as const)]);
}

/**
 * For objects that a program makes, nothing tells which edit did what, short of running it. So all edits to their
 * inputs are undone, and then each is left in place again if the aims are still met without undoing it.
 */
export async function searchForUndo(given: UndoSearch): Promise<FileChanges> {
  const { fields, trials } = given;
  const undos = await findCandidateUndos(given);
  const met = async (kept: ReadonlySet<string>): Promise<ExpectedField[]> => {
    const source = await trials.read(applyUndos(given, undos, kept));
    return hasErrors(source.findings) ? [] : fields.filter((aim) => hasExpectedField(source, aim));
  };
  let edits = undos.filter(({ kind }) => kind !== "whole").flatMap(editIdsOf);
  let reached = await met(new Set(edits));
  if (fields.some((aim) => !aim.optional && !reached.includes(aim))) {
    edits = undos.flatMap(editIdsOf);
    reached = await met(new Set(edits));
  }
  if (reached.length === 0) return given.changes;
  const kept = await minimizeEdits(edits, async (some) => {
    const still = new Set(await met(some));
    return reached.every((aim) => still.has(aim));
  });
  const changes = applyUndos(given, undos, kept);
  return withoutOrphans(given, changes, await trials.read(changes));
}
