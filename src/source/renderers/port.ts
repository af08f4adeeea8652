import type { ResolvedTree } from "../files/resolved-tree.ts";
import type { DecryptionOptions } from "../sops/open.ts";

/** What reading one file, kustomization or chart may use. */
export interface RenderContext extends DecryptionOptions {
  view: ResolvedTree;
  /** Whether a document is for Belay and not for the cluster. Those keep the line of each field. */
  isOwn(document: unknown): boolean;
  /** Programs get its PATH, and for downloading a chart its proxy and certificate settings. */
  env: NodeJS.ProcessEnv;
  signal?: AbortSignal;
}
