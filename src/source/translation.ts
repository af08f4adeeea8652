// Adds the translations of other tools' documents, such as Flagger's, to the objects of a commit.
import type { BatchContents } from "./contents.ts";
import { hasErrors, inUnit } from "./findings.ts";
import { applyEdits, buildObjectSet, type ObjectSet } from "./object-set.ts";
import type { Takeover, TranslatedBatch, Translator } from "./port.ts";
import type { DocumentBatch } from "./renderers/batch.ts";
import type { UnitGraph } from "./units/graph.ts";

export interface Translation {
  objectSet: ObjectSet;
  /** The contents that have more than objects. */
  special: BatchContents[];
  takeovers?: Takeover[];
}

interface TranslationContext {
  translators: readonly Translator[];
  contentsOf(batch: DocumentBatch): BatchContents;
  graph: UnitGraph | undefined;
}

/** Returns undefined if it has failed a unit of `graph`, whose objects must then be taken out of `all`. */
export async function translate(
  all: readonly BatchContents[],
  written: ObjectSet,
  { translators, contentsOf, graph }: TranslationContext,
): Promise<Translation | undefined> {
  const special = all.filter(({ hasOnlyObjects }) => !hasOnlyObjects);
  const foreign = special.flatMap((contents) => contents.foreign);
  if (foreign.length === 0) return { objectSet: written, special };
  const results: TranslatedBatch[] = [];
  for (const translator of translators) {
    const claimed = foreign.filter(({ value }) => translator.claims(value));
    if (claimed.length > 0) results.push(...(await translator.translate(claimed, written.objects)));
  }
  const invalid = results.filter((batch) => hasErrors(contentsOf(batch).findings));
  if (graph?.fail(invalid.flatMap((batch) => inUnit(contentsOf(batch).findings, batch.unit)))) return undefined;

  // What a document outside the units lacks, such as its workload, may be in one that has failed.
  const unit = graph?.firstFailed;
  const batches = results.map((batch): TranslatedBatch => {
    if (unit === undefined || !invalid.includes(batch)) return batch;
    return { documents: [], findings: inUnit(contentsOf(batch).findings, unit) };
  });
  const translated = batches.map(contentsOf);
  const objectSet = buildObjectSet([...all, ...translated]);
  applyEdits(
    objectSet,
    batches.flatMap(({ edits = [] }) => edits),
  );
  return {
    objectSet,
    special: [...special, ...translated],
    takeovers: batches.flatMap(({ takeover }) => takeover ?? []),
  };
}
