import { helm } from "./helm/renderer.ts";
import { kustomize } from "./kustomize/renderer.ts";
import { plain } from "./plain/renderer.ts";
import type { Renderer } from "./port.ts";

/**
 * `renderFiles` runs from the last renderer to the first, so when two want the same file, the later one gets it. Add a
 * new renderer after `plain`, which selects every YAML and JSON file. Objects are listed in the order of this array.
 */
export const RENDERERS: readonly Renderer[] = [plain, kustomize, helm];
