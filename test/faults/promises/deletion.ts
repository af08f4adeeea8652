import { ROLE_LABEL } from "../../../src/base/object.ts";
import { fileOf } from "../../support/branch.ts";
import type { Watch } from "./check.ts";

/** 7. Nothing is deleted on doubt: only what a sound commit has removed may go. */
export const nothingIsDeletedOnDoubt: Watch = (trial) => {
  const removedByAPerson = (file: string): boolean => {
    const has = trial.soundRevisions().map((revision) => file in trial.remote.files(revision));
    return has.includes(true) && has.includes(false, has.indexOf(true));
  };
  const users = trial.cluster.store.all("shop").filter(({ metadata }) => !metadata.ownerReferences);
  const kinds = new Map(users.map(({ apiVersion, kind }) => [kind, { apiVersion, kind }]));
  kinds.delete("Event");
  for (const kind of kinds.values()) {
    trial.cluster.store.listen(kind, ({ metadata }, { after }) => {
      if (after || metadata.labels?.[ROLE_LABEL] || removedByAPerson(fileOf(kind.kind, metadata.name))) return;
      trial.breach(7, `${kind.kind} ${metadata.name} was deleted`);
    });
  }
  return {};
};
