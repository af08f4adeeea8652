import type { Tree } from "../git/port.ts";
import { hasYamlExtension } from "../source/files/paths.ts";
import type { InputTraits, Renderer } from "../source/renderers/port.ts";

/** How a file must be edited, according to its extension and to every renderer that knows it. */
export function inputTraitsOf(path: string, tree: Tree, renderers: readonly Renderer[]): Required<InputTraits> {
  const all = renderers.flatMap((renderer) => renderer.describeInput?.(path, (file) => tree.files.has(file)) ?? []);
  return {
    isYaml: hasYamlExtension(path) || all.some(({ isYaml }) => isYaml),
    isTemplate: all.some(({ isTemplate }) => isTemplate),
    isImplicit: all.some(({ isImplicit }) => isImplicit),
  };
}
