import type { Router } from "../router.ts";

/** The default router. The user's Service selects both versions' pods, so the weight is the ratio of their numbers. */
export const replicas: Router = {
  title: "Pod ratio",
  capabilities: { weight: "fine", match: [] },
  routeKinds: [],
  routeOptional: true,
  createdKinds: [],
  isRoute: () => false,
  buildRouting: () => ({ edited: [], created: [] }),
};
