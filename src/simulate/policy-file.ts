import { type Finding, Problem } from "../base/problem.ts";
import { READER_EXTENSIONS } from "../controller/source-reader.ts";
import {
  type BelayDocument,
  isBelayDocument,
  ofKind,
  readBelayDocument,
  specFinding,
} from "../source/documents/documents.ts";
import { validateDocument } from "../source/documents/validation.ts";
import { hasErrors } from "../source/findings.ts";
import { parseFile } from "../yaml/file.ts";

function choosePolicy(
  policies: BelayDocument<"RolloutPolicy">[],
  file: string,
  name?: string,
): BelayDocument<"RolloutPolicy"> {
  const [chosen, another] = policies.filter((policy) => name === undefined || policy.name === name);
  if (chosen && !another) return chosen;
  if (policies.length === 0)
    throw new Problem(`${file} holds no RolloutPolicy`, {
      remedy: "Name a policy file; belay init writes one.",
      exitCode: 2,
    });
  const remedy = `Pick one with --policy: ${policies.map((policy) => policy.name).join(", ")}.`;
  throw new Problem(chosen ? `${file} holds several policies` : `${file} holds no policy named ${name}`, {
    remedy,
    exitCode: 2,
  });
}

interface PolicyFile {
  document?: BelayDocument<"RolloutPolicy">;
  /** The providers that the same file declares, by name. */
  providers: ReadonlyMap<string, BelayDocument<"MetricProvider">>;
  findings: Finding[];
}

/**
 * Reads and validates one RolloutPolicy. `document` is absent if the findings hold an error. References to providers and
 * channels are not checked, because those may be defined in other files.
 */
export function readPolicyFile(file: string, bytes: Buffer, name?: string): PolicyFile {
  const parsed = parseFile(file, bytes, { keepLines: () => true });
  const read = parsed.documents.filter(({ value }) => isBelayDocument(value)).map(readBelayDocument);
  const parseFindings = [...parsed.findings, ...read.flatMap((each) => ("findings" in each ? each.findings : []))];
  if (hasErrors(parseFindings)) return { providers: new Map(), findings: parseFindings };
  const own = read.flatMap((each) => ("own" in each ? [each.own] : []));
  const document = choosePolicy(ofKind(own, "RolloutPolicy"), file, name);
  const providers = new Map(ofKind(own, "MetricProvider").map((provider) => [provider.name, provider]));
  const findings = validateDocument(document, { providers: new Map(), channels: new Map() }, READER_EXTENSIONS)
    .filter(({ path }) => path.at(-1) !== "provider" && path[0] !== "alerts")
    .map((error) => specFinding(document, error));
  return { document: hasErrors(findings) ? undefined : document, providers, findings };
}
