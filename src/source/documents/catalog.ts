import { deepEqual } from "../../base/digest.ts";
import { type Finding, formatLocation, type SourceLocation } from "../../base/problem.ts";
import { type Settings, settings } from "../../policy/schema/settings.ts";
import type { ReaderExtensions } from "../port.ts";
import { type BelayDocument, ofKind, specFinding } from "./documents.ts";
import { lacksReference, type NamedDocuments, validateDocument } from "./validation.ts";

/** All of Belay's documents in a commit, validated against each other. */
export interface PolicyCatalog extends NamedDocuments {
  policies: BelayDocument<"RolloutPolicy">[];
  /** Where each policy is declared, by name. */
  policyDocuments: ReadonlyMap<string, SourceLocation>;
  settings: Settings;
  hasSettings: boolean;
  findings: Finding[];
}

/** Policies refer to providers and channels by name alone, so their names must be unique across namespaces. */
function identityOf({ kind, name, namespace }: BelayDocument): string {
  if (kind === "Settings") return kind;
  const isNamespaced = namespace && kind !== "MetricProvider" && kind !== "AlertChannel";
  return `${kind} ${isNamespaced ? `${namespace}/` : ""}${name}`;
}

function byName<Document extends BelayDocument>(documents: Document[]): Map<string, Document> {
  return new Map(documents.map((document) => [document.name, document]));
}

/** An error fails the unit of its document, or else the whole commit. */
function blame(finding: Finding, unit: string | undefined): Finding {
  return finding.severity === "error" && unit !== undefined ? { ...finding, unit } : finding;
}

/** Nothing tells which of two units is wrong, so both fail. A document outside the units wins over one inside. */
function duplicateFindings(first: BelayDocument, second: BelayDocument): Finding[] {
  const remedy = second.kind === "Settings" ? "Merge the two." : "Rename or remove one.";
  const against = ({ at, unit }: BelayDocument, other: BelayDocument): Finding => {
    const message = `${identityOf(other)} is also defined at ${formatLocation(other.at)}`;
    return blame({ severity: "error", message, remedy, at }, unit);
  };
  if (first.unit === undefined || first.unit === second.unit) return [against(second, first)];
  return [against(first, second), ...(second.unit === undefined ? [] : [against(second, first)])];
}

/**
 * `failedUnit` may hold a provider or a channel that a policy refers to. Such a policy is left out, as if it were in that
 * unit too.
 */
export function catalogOf(
  all: readonly BelayDocument[],
  extensions: ReaderExtensions,
  failedUnit?: string,
): PolicyCatalog {
  const findings: Finding[] = [];
  const firsts = new Map<string, BelayDocument>();
  for (const document of all) {
    const identity = identityOf(document);
    const first = firsts.get(identity);
    if (!first) firsts.set(identity, document);
    // Several Includes may read one file.
    else if (!deepEqual([first.at, first.spec], [document.at, document.spec]))
      findings.push(...duplicateFindings(first, document));
  }
  const documents = [...firsts.values()];
  const known = {
    providers: byName(ofKind(documents, "MetricProvider")),
    channels: byName(ofKind(documents, "AlertChannel")),
  };
  const leftOut = new Set<BelayDocument>();
  for (const document of all) {
    if (failedUnit !== undefined && lacksReference(document, known)) leftOut.add(document);
    const unit = document.unit ?? (leftOut.has(document) ? failedUnit : undefined);
    for (const error of validateDocument(document, known, extensions))
      findings.push(blame(specFinding(document, error), unit));
  }
  const policies = ofKind(documents, "RolloutPolicy").filter((policy) => !leftOut.has(policy));
  const [declared] = ofKind(documents, "Settings");
  return {
    ...known,
    policies,
    policyDocuments: new Map(policies.map(({ name, at }) => [name, at])),
    settings: declared?.spec ?? settings.parse({}),
    hasSettings: declared !== undefined,
    findings,
  };
}
