import { projectOf } from "../git/url.ts";
import { encodePath, type ForgeAdapter } from "./forges/adapter.ts";
import { FORGES } from "./forges/registry.ts";

export interface ForgeLinks {
  commit(revision: string): string;
  branch(name: string): string;
}

/** The forge of that kind, or else the one that is known to run at the site. */
export function adapterFor(site: string, kind: string | undefined): ForgeAdapter | undefined {
  const { hostname } = new URL(site);
  return kind ? FORGES.get(kind) : [...FORGES.values()].find(({ hosts }) => hosts.includes(hostname));
}

export function linksTo({ paths }: ForgeAdapter, site: string, project: string): ForgeLinks {
  const home = `${site}/${encodePath(project)}`;
  return {
    commit: (revision) => home + paths.commit + revision,
    branch: (name) => home + paths.branch + encodePath(name),
  };
}

/** Undefined where it is not known how the host shows a commit. */
export function linksOf(repositoryUrl: string, kind?: string): ForgeLinks | undefined {
  const place = projectOf(repositoryUrl);
  const adapter = place && URL.canParse(place.site) ? adapterFor(place.site, kind) : undefined;
  return place && adapter && linksTo(adapter, place.site, place.project);
}
