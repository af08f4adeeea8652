import { fieldsOf } from "../../base/value.ts";
import type { Interpreter } from "../../source/units/port.ts";

const CLAIMED = /^((kustomize|helm|source)\.toolkit|source\.extensions)\.fluxcd\.io\//;

/** The converters are imported on first use, so that a repository with no Flux documents does not load them. */
export const flux: Interpreter = {
  name: "flux",
  title: "Flux",
  unitKinds: ["Kustomization", "HelmRelease"],
  claims: (document) => CLAIMED.test(String(fieldsOf(document).apiVersion)),
  async interpret(document, context) {
    const unit =
      fieldsOf(document.value).kind === "Kustomization"
        ? await (await import("./kustomization.ts")).convertKustomization(document, context)
        : (await import("./helm-release.ts")).convertHelmRelease(document, context);
    if (!unit) return undefined;
    return [{ ...unit, verify: await (await import("./lockdown.ts")).lockdownCheck(document, context) }];
  },
  findActiveOwners: async (search) => (await import("./owners.ts")).findActiveOwners(search),
};
