import type { PromiseCheck } from "./check.ts";

/** 4. Capacity is kept: no write of Belay's changes a count that an autoscaler owns. */
export const autoscalersAreLeftAlone: PromiseCheck = (trial) => {
  for (const { kind, name } of trial.members.filter(({ autoscaler }) => autoscaler)) {
    trial.cluster.store.listen({ apiVersion: "apps/v1", kind }, ({ metadata }, { before, after }) => {
      const [from, to] = [before?.spec.replicas, after?.spec.replicas];
      if (metadata.name !== name || from === to) return;
      const owns = ({ subresource, fieldsV1 }) => subresource === "scale" && fieldsV1["f:spec"]?.["f:replicas"];
      if (!metadata.managedFields.some(owns))
        trial.reportViolation(4, `${name} was scaled from ${from} to ${to}, by no autoscaler`);
    });
  }
  return {};
};
