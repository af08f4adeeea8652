import { projectOf } from "../git/url.ts";
import { encodePath, type ForgeAdapter } from "./forges/adapter.ts";
import { FORGES } from "./forges/registry.ts";

export interface ForgeLinks {
  commit(revision: string): string;
  branch(name: string): string;
}

/** The adapter for `kind` or, with no kind, the adapter whose hosted service runs at the site. */
export function adapterFor(site: string, kind: string | undefined): ForgeAdapter | undefined {
  const { hostname } = new URL(site);
  return kind ? FORGES.get(kind) : [...FORGES.values()].find(({ hosts }) => hosts.includes(hostname));
}

export function linksTo({ paths }: ForgeAdapter, site: string, project: string): ForgeLinks {
  const projectUrl = `${site}/${encodePath(project)}`;
  return {
    commit: (revision) => projectUrl + paths.commit + revision,
    branch: (name) => projectUrl + paths.branch + encodePath(name),
  };
}

/** Undefined when the repository is not on a known forge. */
export function linksOf(repositoryUrl: string, kind?: string): ForgeLinks | undefined {
  const location = projectOf(repositoryUrl);
  const adapter = location && URL.canParse(location.site) ? adapterFor(location.site, kind) : undefined;
  return location && adapter && linksTo(adapter, location.site, location.project);
}
