import type { ForgeAdapter } from "./adapter.ts";
import { bitbucket } from "./bitbucket.ts";
import { gitea } from "./gitea.ts";
import { github } from "./github.ts";
import { gitlab } from "./gitlab.ts";

/** Forge adapters, keyed by the value of `--forge`. */
export const FORGES: ReadonlyMap<string, ForgeAdapter> = new Map([
  ["github", github],
  ["gitlab", gitlab],
  ["gitea", gitea],
  ["forgejo", gitea],
  ["bitbucket", bitbucket],
]);
