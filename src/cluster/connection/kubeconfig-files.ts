// Reads kubeconfig files and finds entries in them by kubectl's rules. @kubernetes/client-node's own merging differs:
// it fails on a missing file, a repeated name or an incomplete entry that is not in use, and it drops several fields.
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { CORE_SCHEMA, loadAll, mergeTag, YAMLException } from "js-yaml";
import type { z } from "zod";
import { Problem, type SourceLocation } from "../../base/problem.ts";
import {
  clusterSchema,
  contextSchema,
  type KubeconfigCluster,
  type KubeconfigUser,
  userSchema,
} from "./kubeconfig-schema.ts";

const YAML_OPTIONS = { schema: CORE_SCHEMA.withTags(mergeTag), json: true };
const MAX_REINDENTED_LINES = 1000;

type EntryKind = "cluster" | "user" | "context";

/** The kubeconfig files in use, in order. For each name, and for the current context, the first file to set it wins. */
export class KubeconfigFiles {
  readonly #files: { path: string; content: Record<string, unknown> }[];

  static read(paths: readonly string[]): KubeconfigFiles {
    return new KubeconfigFiles(paths.map((path) => ({ path, content: readKubeconfig(path) })));
  }

  private constructor(files: { path: string; content: Record<string, unknown> }[]) {
    this.#files = files;
  }

  currentContext(): string | undefined {
    return this.#files
      .map(({ content }) => content["current-context"])
      .find(Boolean)
      ?.toString();
  }

  contextNames(): string[] {
    return [...new Set(this.#entries("context").map(({ name }) => name))].filter(Boolean);
  }

  context(name: string): z.output<typeof contextSchema> | undefined {
    return this.#find("context", name, contextSchema)?.fields;
  }

  /** Paths in the result are absolute. */
  cluster(name: string): KubeconfigCluster | undefined {
    const { fields, file } = this.#find("cluster", name, clusterSchema) ?? {};
    if (!fields || !file) return undefined;
    return { ...fields, "certificate-authority": resolveFrom(file, fields["certificate-authority"]) };
  }

  /** Paths in the result are absolute. `file` is the kubeconfig that defines the user. */
  user(name: string): { user: KubeconfigUser; file: string } | undefined {
    const { fields: user, file } = this.#find("user", name, userSchema) ?? {};
    if (!user || !file) return undefined;
    for (const field of ["client-certificate", "client-key", "tokenFile"] as const) {
      user[field] = resolveFrom(file, user[field]);
    }
    // A command without a slash is looked up in PATH.
    if (user.exec && /[/\\]/.test(user.exec.command)) user.exec.command = resolve(dirname(file), user.exec.command);
    return { user, file };
  }

  #entries(kind: EntryKind): { name: string; value: unknown; file: string }[] {
    return this.#files.flatMap(({ path, content }) => {
      const list = content[`${kind}s`];
      const entries: (Record<string, unknown> | null)[] = Array.isArray(list) ? list : [];
      return entries.map((entry) => ({ name: String(entry?.name ?? ""), value: entry?.[kind] ?? {}, file: path }));
    });
  }

  /** As with kubectl, only an entry that is used has to be valid. */
  #find<Fields>(
    kind: EntryKind,
    name: string,
    schema: z.ZodType<Fields>,
  ): { fields: Fields; file: string } | undefined {
    const entry = this.#entries(kind).find((candidate) => candidate.name === name);
    if (!entry) return undefined;
    const result = schema.safeParse(entry.value);
    if (result.success) return { fields: result.data, file: entry.file };
    const field = result.error.issues[0]?.path.join(".") || kind;
    throw invalidKubeconfig(`in ${kind} "${name}", ${field} is missing or has the wrong type`, { file: entry.file });
  }
}

function resolveFrom(kubeconfig: string, path: string | undefined): string | undefined {
  return path && resolve(dirname(kubeconfig), path);
}

function readKubeconfig(file: string): Record<string, unknown> {
  let bytes: Buffer;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new Problem(`kubeconfig ${file} ${code === "ENOENT" ? "does not exist" : `cannot be read (${code})`}`, {
      remedy: "Name a readable file with --kubeconfig.",
      exitCode: 2,
    });
  }
  // PowerShell's `>` writes UTF-16.
  const encoding = bytes[0] === 0xff ? "utf-16le" : bytes[0] === 0xfe ? "utf-16be" : "utf-8";
  const content = parseYaml(new TextDecoder(encoding).decode(bytes), file) ?? {};
  if (typeof content !== "object" || Array.isArray(content)) throw invalidKubeconfig("it is not a mapping", { file });
  return content as Record<string, unknown>;
}

/** Returns the first document. Like kubectl, it accepts a line inside brackets or quotes that is not indented. */
function parseYaml(text: string, file: string): unknown {
  const lines = text.split("\n");
  for (let reindented = 0; ; reindented++) {
    try {
      return loadAll(lines.join("\n"), YAML_OPTIONS)[0];
    } catch (error) {
      if (!(error instanceof YAMLException)) throw error;
      const index = error.mark?.line;
      if (index === undefined || error.reason !== "deficient indentation" || reindented === MAX_REINDENTED_LINES) {
        // The error's own message quotes the surrounding lines, which may hold a token.
        throw invalidKubeconfig(error.reason, { file, line: index === undefined ? undefined : index + 1 });
      }
      lines[index] = " ".repeat(64) + lines[index]?.trimStart();
    }
  }
}

function invalidKubeconfig(reason: string, at: SourceLocation): Problem {
  const remedy = "Correct it, or name another with --kubeconfig.";
  return new Problem(`this is not a valid kubeconfig: ${reason}`, { at, remedy, exitCode: 2 });
}
