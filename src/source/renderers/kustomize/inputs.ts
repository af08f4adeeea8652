import type { Finding, SourceLocation } from "../../../base/problem.ts";
import { fieldsOf } from "../../../base/value.ts";
import { type ParsedDocument, type ParsedFile, parseFile, placeOf } from "../../../yaml/file.ts";
import { childOf, folderOf, isInside, resolveFrom } from "../../files/paths.ts";
import type { ResolvedTree } from "../../files/resolved-tree.ts";
import { errorAt } from "../batch.ts";
import {
  type FileReference,
  helmField,
  inlinePlugins,
  kustomizationReferences,
  pluginReferences,
} from "./references.ts";

export const KUSTOMIZATION_NAMES = ["kustomization.yaml", "kustomization.yml", "Kustomization"];

export type InputRole = FileReference["role"] | "kustomization";

/** Everything that Kustomize would load to build one kustomization, found without running Kustomize. */
export interface KustomizationInputs {
  file: string;
  isComponent: boolean;
  /** The role of each file, by path. */
  inputs: Map<string, InputRole>;
  findings: Finding[];
}

export interface InputContext {
  tree: ResolvedTree;
  /** Parses a kustomization or a plugin's configuration, keeping lines. */
  parse(path: string): Promise<ParsedFile>;
}

const REMOTE = /:\/\/|^git::|^gh:|^github\.com[/:]|^[\w.-]+@[\w.-]+[:/]/i;

/** Follows a kustomization's references. If one leads outside the commit, that is an error and Kustomize is not run. */
class InputFinder {
  readonly #context: InputContext;
  readonly #found: KustomizationInputs;
  readonly #pluginsSeen = new Set<string>();

  constructor(context: InputContext, found: KustomizationInputs) {
    this.#context = context;
    this.#found = found;
  }

  #reject(at: SourceLocation, message: string, remedy: string): void {
    this.#found.findings.push(errorAt(at, message, remedy));
  }

  #documentsOf({ documents, findings }: ParsedFile): ParsedDocument[] {
    this.#found.findings.push(...findings);
    return documents;
  }

  async visitKustomization(file: string): Promise<void> {
    if (this.#found.inputs.get(file) === "kustomization") return;
    this.#found.inputs.set(file, "kustomization");
    const folder = folderOf(file);
    for (const document of this.#documentsOf(await this.#context.parse(file))) {
      if (file === this.#found.file) this.#found.isComponent = fieldsOf(document.value).kind === "Component";
      const helm = helmField(document.value);
      if (helm) this.#reject(placeOf(document, helm), "Kustomize may not run Helm", "Declare a HelmChart document.");
      for (const reference of kustomizationReferences(document.value)) {
        await this.#follow(folder, reference, placeOf(document, reference.path));
      }
      for (const text of inlinePlugins(document.value)) {
        // Kustomize resolves `<<` differently from this parser, so it could load a path that is not seen here.
        if (text.includes("<<")) this.#reject(document.at, "an inline plugin may not use <<", "Move it to a file.");
        await this.#visitPlugins(folder, parseFile(document.at.file, Buffer.from(text), { lists: false }));
      }
    }
  }

  async #visitPlugins(folder: string, parsed: ParsedFile): Promise<void> {
    for (const plugin of this.#documentsOf(parsed)) {
      const { apiVersion, kind, items } = fieldsOf(plugin.value);
      if (apiVersion !== "builtin" || kind === "HelmChartInflationGenerator" || items !== undefined) {
        this.#reject(plugin.at, "Kustomize may not run plugins or Helm", "Use a built-in one, or commit the output.");
        continue;
      }
      for (const reference of pluginReferences(plugin.value)) {
        await this.#follow(folder, reference, placeOf(plugin, reference.path));
      }
    }
  }

  async #follow(folder: string, { target, role }: FileReference, at: SourceLocation): Promise<void> {
    const { tree, parse } = this.#context;
    const path = resolveFrom(folder, target);
    // A URL may contain a token, so the message does not quote it.
    if (REMOTE.test(target)) return this.#reject(at, "a remote base or file is not allowed", "Commit a copy of it.");
    if (path === undefined) {
      const remedy =
        "Refer to a file in the repository. To check one folder, name the repository's root and give --path.";
      return this.#reject(at, `${target} is outside the repository`, remedy);
    }
    if (!tree.files.has(path)) return this.#visitFolder(path, role, at);
    if (!isInside(path, folder)) {
      const remedy = "Give its folder a kustomization.yaml and refer to that, or add a symlink here.";
      return this.#reject(at, `the file ${target} is outside this kustomization's folder`, remedy);
    }
    if (!this.#found.inputs.has(path) || role === "secret") this.#found.inputs.set(path, role);
    if (role !== "plugin" || this.#pluginsSeen.has(`${folder}\0${path}`)) return;
    this.#pluginsSeen.add(`${folder}\0${path}`);
    await this.#visitPlugins(folder, await parse(path));
  }

  async #visitFolder(path: string, role: FileReference["role"], at: SourceLocation): Promise<void> {
    const { tree } = this.#context;
    const broken = tree.brokenLinks.get(path);
    if (broken) return void this.#found.findings.push(broken);
    const files = KUSTOMIZATION_NAMES.map((name) => childOf(path, name)).filter((file) => tree.files.has(file));
    if (files.length === 0) {
      const nor = role === "resource" ? ", nor a folder with a kustomization.yaml" : "";
      return this.#reject(at, `${path} is not a file in the repository${nor}`, "Correct the path, or commit it.");
    }
    if (role !== "resource") return this.#reject(at, `${path} is a folder`, "List its files one by one.");
    for (const file of files) await this.visitKustomization(file);
  }
}

export async function findInputs(file: string, context: InputContext): Promise<KustomizationInputs> {
  const found: KustomizationInputs = { file, isComponent: false, inputs: new Map(), findings: [] };
  await new InputFinder(context, found).visitKustomization(file);
  return found;
}
