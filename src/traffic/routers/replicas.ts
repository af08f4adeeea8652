import type { Router } from "../router.ts";

/** The user's Service spans both sets of pods, so the share is their ratio and no object expresses it. */
export const replicas: Router = {
  title: "Pod ratio",
  capabilities: { weight: "fine", match: [] },
  routeKinds: [],
  routeOptional: true,
  createdKinds: [],
  isRoute: () => false,
  buildRouting: () => ({ edited: [], created: [] }),
};
