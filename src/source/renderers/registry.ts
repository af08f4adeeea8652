import { helm } from "./helm/renderer.ts";
import { kustomize } from "./kustomize/renderer.ts";
import { plain } from "./plain/renderer.ts";
import type { Renderer } from "./port.ts";

/** When two renderers want the same file, the later one gets it. Their objects are listed in this order. */
export const RENDERERS: readonly Renderer[] = [plain, kustomize, helm];
