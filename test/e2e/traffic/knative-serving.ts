import { setTimeout } from "node:timers/promises";
import { digest } from "../../../src/base/digest.ts";
import { type KubeObject, keyOf } from "../../../src/base/object.ts";
import type { TestCluster } from "../harness/cluster.ts";

export const KNATIVE_SERVICE = { apiVersion: "serving.knative.dev/v1", kind: "Service" };
const START_MS = 1000;

interface Target {
  revisionName?: string;
  percent?: number;
  tag?: string;
}

interface Service extends KubeObject {
  spec: { template: { spec: { containers: { image: string }[] } }; traffic?: Target[] };
}

interface Revision {
  name: string;
  template: string;
  image: string;
  state: "Unknown" | "True" | "False";
}

/**
 * Stands in for Knative's controllers. Each change of template makes a revision, which takes a while to start and
 * fails if its image says `crash`. A target that names no revision follows the latest one that is ready.
 * Returns each namespace's history of percents by image.
 */
export async function serveKnative({
  api,
  transport,
  signal,
}: TestCluster): Promise<Map<string, Record<string, number>[]>> {
  const known = new Map<string, { service: Service; revisions: Revision[]; writing: Promise<unknown> }>();
  const histories = new Map<string, Record<string, number>[]>();

  function report(key: string): void {
    const entry = known.get(key);
    if (!entry) return;
    const { service, revisions } = entry;
    const { namespace = "", name, generation } = service.metadata;
    const [latest, ready] = [revisions.at(-1), revisions.findLast(({ state }) => state === "True")];
    const traffic = (ready ? (service.spec.traffic ?? [{ percent: 100 }]) : []).map((target) => ({
      revisionName: ready?.name,
      ...target,
    }));
    const percents: Record<string, number> = {};
    for (const { revisionName, percent } of traffic) {
      const image = revisions.find((revision) => revision.name === revisionName)?.image ?? "nothing";
      if (percent) percents[image] = (percents[image] ?? 0) + percent;
    }
    const history = histories.get(namespace) ?? [];
    if (ready && digest(history.at(-1)) !== digest(percents)) histories.set(namespace, [...history, percents]);
    const status = {
      observedGeneration: generation,
      latestCreatedRevisionName: latest?.name,
      latestReadyRevisionName: ready?.name,
      traffic,
      conditions: [
        {
          type: "ConfigurationsReady",
          status: latest?.state,
          reason: latest?.state === "False" ? "RevisionFailed" : undefined,
        },
        { type: "RoutesReady", status: ready ? "True" : "Unknown" },
        { type: "Ready", status: latest?.state },
      ],
    };
    const path = `/apis/${KNATIVE_SERVICE.apiVersion}/namespaces/${namespace}/services/${name}/status`;
    const patch = { method: "PATCH", path, body: { status }, contentType: "application/merge-patch+json", signal };
    entry.writing = entry.writing.then(() => transport.json(patch)).catch(() => {});
  }

  function changed(object: KubeObject): void {
    const service = object as Service;
    const key = keyOf(service);
    const before = known.get(key);
    if (before?.service.metadata.generation === service.metadata.generation) return;
    const { revisions = [], writing = Promise.resolve() } = before ?? {};
    known.set(key, { service, revisions, writing });
    const template = digest(service.spec.template);
    if (revisions.at(-1)?.template !== template) {
      const image = service.spec.template.spec.containers[0]?.image ?? "";
      const name = `${service.metadata.name}-${String(revisions.length + 1).padStart(5, "0")}`;
      const revision: Revision = { name, template, image, state: "Unknown" };
      revisions.push(revision);
      void setTimeout(START_MS).then(() => {
        revision.state = image.includes("crash") ? "False" : "True";
        report(key);
      });
    }
    report(key);
  }

  await api.watch(KNATIVE_SERVICE, { changed, deleted() {} }, signal);
  return histories;
}
