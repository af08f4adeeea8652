import { type Finding, Problem, type SourceLocation } from "../../base/problem.ts";
import type { ParsedFile } from "../../yaml/file.ts";

/** How documents were made, when they are not simply written in a file. */
export interface RenderOrigin {
  via: "kustomize" | "helm" | "sops" | "translation";
  /** The kustomization, the encrypted file, or the file of the document that asked for them. */
  root: string;
  /** Every file that went in, with symlinks resolved. */
  inputs: readonly string[];
}

/** What one file, kustomization or chart gives. It is the same value for as long as its inputs are unchanged. */
export interface DocumentBatch extends ParsedFile {
  origin?: RenderOrigin;
  /** For objects that name none, in place of the default. */
  namespace?: string;
}

export function errorAt(at: SourceLocation, message: string, remedy?: string): Finding {
  return { severity: "error", message, remedy, at };
}

/** A Problem with exit code 1 is the commit's fault, and becomes a finding. Anything else says nothing about it. */
export async function catchAsFinding(at: SourceLocation, make: () => Promise<DocumentBatch>): Promise<DocumentBatch> {
  try {
    return await make();
  } catch (error) {
    if (!(error instanceof Problem) || error.exitCode !== 1) throw error;
    return { documents: [], findings: [errorAt(error.at ?? at, error.message, error.remedy)] };
  }
}
