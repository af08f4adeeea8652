import { digest } from "../../base/digest.ts";
import type { FileChanges, Tree } from "../../git/port.ts";
import { withChanges } from "../../source/files/memory-tree.ts";
import type { Source, SourceReader } from "../../source/port.ts";

/** Each trial may run a renderer's program. A revert that needs more trials is left to a person. */
export const MAX_TRIALS = 100;

export class TooManyTrialsError extends Error {}

/** Reads the tip as it would be after some changes, and caches the result for each set of changes. */
export class TrialReader {
  readonly #tip: Tree;
  readonly #reader: SourceReader;
  readonly #signal: AbortSignal | undefined;
  readonly #results = new Map<string, Source>();

  constructor(tip: Tree, reader: SourceReader, signal?: AbortSignal) {
    this.#tip = tip;
    this.#reader = reader;
    this.#signal = signal;
  }

  async read(changes: FileChanges): Promise<Source> {
    const tree = withChanges(this.#tip, changes);
    const name = digest([...changes.keys()].sort().map((path) => [path, tree.files.get(path)?.id]));
    const known = this.#results.get(name);
    if (known) return known;
    if (this.#results.size > MAX_TRIALS) throw new TooManyTrialsError();
    const source = await this.#reader.read(tree, this.#signal);
    this.#results.set(name, source);
    return source;
  }
}
