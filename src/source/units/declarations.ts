// Finds the units that a batch declares, in Belay's documents or in another tool's.
import { describeRef } from "../../base/object.ts";
import type { Finding } from "../../base/problem.ts";
import { valueAt } from "../../base/value.ts";
import { unitSpec } from "../../policy/schema/include.ts";
import { resolveTree } from "../files/resolved-tree.ts";
import type { ForeignDocument } from "../port.ts";
import { NotFetched, RemoteUnavailable } from "../remote/port.ts";
import { errorAt, toErrorFinding } from "../renderers/batch.ts";
import { plain } from "../renderers/plain/renderer.ts";
import type { RendererDocument } from "../renderers/port.ts";
import type { UnitDraft, UnitHost } from "./draft.ts";
import type { InterpretContext, InterpretedUnit, Interpreter } from "./port.ts";
import { configRefsOf } from "./shape.ts";

/** Where a document was found. */
export type Site = Pick<UnitDraft, "parent" | "declaredBy">;

/** Another tool's document that has not been interpreted yet. */
export interface ForeignUnit extends Site {
  document: ForeignDocument;
  interpreter: Interpreter;
}

/** Records why the unit cannot be read. An error that says nothing about the unit is thrown on. */
export function failWith(draft: UnitDraft, error: unknown): void {
  if (error instanceof NotFetched) {
    draft.isIncomplete = true;
    draft.findings.push(error.finding);
  } else if (error instanceof RemoteUnavailable && draft.failsAlone) {
    draft.findings.push({ ...errorAt(error.at ?? draft.at, error.message, error.remedy), isTemporary: true });
  } else draft.findings.push(toErrorFinding(error, draft.at));
}

function draftOf(unit: Pick<UnitDraft, "id" | "ref" | "at" | "document">, site: Site, findings: Finding[]): UnitDraft {
  const spec = unitSpec.parse(unit.document?.spec ?? {});
  const { parent, declaredBy } = site;
  return { ...unit, parent, declaredBy, spec, findings, failsAlone: true, batches: [], isIncomplete: false };
}

/** A path in another repository's document would be looked up in this repository, which its author cannot mean. */
function namesLocalFiles({ spec }: RendererDocument): boolean {
  const has = (...path: (string | number)[]): boolean => valueAt(spec, path) !== undefined;
  return !(has("remote") || has("repository") || has("git")) || has("valuesFiles", 0);
}

export function nativeDraft(document: RendererDocument, site: Site): UnitDraft {
  const { kind, namespace, name } = document;
  const ref = { kind, namespace, name };
  const draft = draftOf({ id: describeRef(ref), ref, at: document.document.at, document }, site, []);
  draft.failsAlone = kind === "Include" || site.parent !== undefined || configRefsOf(document).length > 0;
  if (valueAt(site.parent?.document?.spec, ["remote"]) && namesLocalFiles(document)) {
    const message = `the ${kind} ${name} is in another repository, so it cannot name files by their path alone`;
    draft.findings.push(errorAt(draft.at, message, "Declare it in this repository, with the other one's URL."));
  }
  return draft;
}

export class Interpretation {
  readonly #host: UnitHost;
  readonly #byKind = new Map<string, ForeignDocument[]>();

  constructor(host: UnitHost) {
    this.#host = host;
  }

  /** Notes the batch's documents for others to refer to, and returns those that are units. */
  add(site: Site): ForeignUnit[] {
    return this.#host.contentsOf(site.declaredBy).interpreted.flatMap((document) => {
      const kind = String(valueAt(document.value, ["kind"]));
      const known = this.#byKind.get(kind);
      if (known) known.push(document);
      else this.#byKind.set(kind, [document]);
      const interpreter = this.#host.interpreters.find((one) => one.claims(document.value));
      return interpreter?.unitKinds.includes(kind) ? { ...site, document, interpreter } : [];
    });
  }

  /** Undefined while a document that this one refers to is missing. */
  async interpret(foreign: ForeignUnit, isLastTry: boolean): Promise<UnitDraft[] | undefined> {
    const { document, interpreter } = foreign;
    try {
      const units = await interpreter.interpret(document, this.#contextFor(isLastTry));
      let whole: UnitDraft | undefined;
      return units?.map((unit) => {
        const draft = this.#draftOf(unit, unit.isPart ? { ...foreign, parent: whole } : foreign);
        if (!unit.isPart) whole = draft;
        return draft;
      });
    } catch (error) {
      const [kind, name] = [["kind"], ["metadata", "name"]].map((path) => String(valueAt(document.value, path)));
      const ref = { kind, name, namespace: document.namespace } as UnitDraft["ref"];
      const draft = draftOf({ id: describeRef(ref), ref, at: document.at, document: undefined }, foreign, []);
      failWith(draft, error);
      return [draft];
    }
  }

  #contextFor(isLastTry: boolean): InterpretContext {
    const { repositoryUrls, branch } = this.#host;
    const { tree, remote, cluster, signal } = this.#host.passFor(plain);
    return {
      ...{ tree, repositoryUrls, branch, isLastTry },
      documentsOf: (kind) => this.#byKind.get(kind) ?? [],
      findLive: async (query) => cluster?.follow(query, signal),
      openTree: async (address, at) => resolveTree((await remote.tree(address, { at, signal })).tree),
    };
  }

  #draftOf({ id, ref, document, inputs, findings, verify }: InterpretedUnit, foreign: ForeignUnit): UnitDraft {
    const { at } = foreign.document;
    const origin = { via: "translation", root: at.file, inputs };
    const contents = this.#host.contentsOf({ documents: document ? [document] : [], findings: [], origin });
    const unit = { id, ref, at, document: contents.rendererDocuments[0] };
    const conversion = document && { from: foreign.document, to: document };
    return { ...draftOf(unit, foreign, [...findings, ...contents.findings]), verify, conversion };
  }
}
