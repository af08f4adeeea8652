/** A place in the repository. Lines count from 1. */
export interface SourceLocation {
  file: string;
  line?: number;
}

export interface ProblemOptions {
  remedy?: string;
  at?: SourceLocation;
  /** 1: the thing examined failed or differs (the default). 2: wrong usage or a missing prerequisite. */
  exitCode?: 1 | 2;
  cause?: unknown;
}

/** An error meant for a person: the place, the cause and the remedy. It never holds a secret value. */
export class Problem extends Error {
  readonly remedy: string | undefined;
  readonly at: SourceLocation | undefined;
  readonly exitCode: 1 | 2;

  constructor(message: string, options: ProblemOptions = {}) {
    super(message, { cause: options.cause });
    this.name = "Problem";
    this.remedy = options.remedy;
    this.at = options.at;
    this.exitCode = options.exitCode ?? 1;
  }
}

/** Something found in a repository, as plain data, so that all can be reported together. */
export interface Finding {
  severity: "error" | "warning" | "notice";
  message: string;
  remedy?: string;
  at?: SourceLocation;
}

/** A fault in one of Belay's documents, by the path of its field below `spec`. The caller knows the line. */
export interface FieldError {
  path: (string | number)[];
  message: string;
  remedy?: string;
  severity?: "error" | "warning";
}

export function formatLocation({ file, line }: SourceLocation): string {
  return line === undefined ? file : `${file}:${line}`;
}

/** One line: `file:line: cause. Remedy.` */
export function formatFinding({ message, remedy, at }: Pick<Finding, "message" | "remedy" | "at">): string {
  const cause = at ? `${formatLocation(at)}: ${message}` : message;
  return remedy ? `${cause.replace(/\.$/, "")}. ${remedy}` : cause;
}

/** What to tell a person about anything thrown. */
export function describeError(error: unknown): string {
  if (error instanceof Problem) return formatFinding(error);
  return error instanceof Error ? error.message : String(error);
}
