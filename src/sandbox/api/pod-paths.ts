// Answers the paths that Belay reads directly: a pod's log, the Events about one object, and the pods of one node.
import type { KubeObject } from "../../base/object.ts";
import { containersOf, type PodTemplate } from "../../base/pod-template.ts";
import { fieldsOf, itemsOf, valueAt } from "../../base/value.ts";
import { ClusterError } from "../../cluster/port.ts";
import type { Store } from "./store.ts";

/** The lines that a container has written. `ended` is true for a run that has exited. */
export type LogWriter = (run: { pod: KubeObject; container: string; ended: boolean }) => string[];

export const simulatedLog: LogWriter = ({ pod, container, ended }) => {
  const image = containersOf(pod as PodTemplate).find(({ name }) => name === container)?.image;
  const outcome = ended ? "fatal: the simulated process exited with code 1" : "listening on :8080";
  return [`starting ${image}`, "reading the configuration", outcome];
};

function podLog(pod: KubeObject, query: URLSearchParams, write: LogWriter): string {
  const container = query.get("container") ?? "";
  const status = itemsOf(valueAt(pod, ["status", "containerStatuses"]))
    .map(fieldsOf)
    .find(({ name }) => name === container);
  const { waiting, terminated } = fieldsOf(status?.state);
  const crashed = fieldsOf(waiting).reason === "CrashLoopBackOff";
  const previous = query.get("previous") === "true";
  const place = `container "${container}" in pod "${pod.metadata.name}"`;
  if (!status || (waiting && !crashed)) throw new ClusterError(400, "BadRequest", `${place} is waiting to start`);
  if (previous && !crashed && !status.restartCount)
    throw new ClusterError(400, "BadRequest", `previous terminated ${place} not found`);
  const lines = write({ pod, container, ended: previous || crashed || Boolean(fieldsOf(terminated).exitCode) });
  return lines
    .slice(-Number(query.get("tailLines") ?? lines.length))
    .map((line) => `${line}\n`)
    .join("");
}

function matchesFields(object: KubeObject, selector: string): boolean {
  return selector.split(",").every((term) => {
    const [field = "", value] = term.split("=");
    return valueAt(object, field.split(".")) === value;
  });
}

/** Returns undefined for any other path. */
export function readPodPath(store: Store, path: string, write: LogWriter): unknown {
  if (path.startsWith("/api/v1/pods?")) {
    const selector = new URLSearchParams(path.split("?")[1]).get("fieldSelector") ?? "";
    return { items: store.list({ apiVersion: "v1", kind: "Pod" }).filter((pod) => matchesFields(pod, selector)) };
  }
  const [, namespace, name, search] =
    /^\/api\/v1\/namespaces\/([^/]+)\/(?:events|pods\/([^/]+)\/log)\?(.*)$/.exec(path) ?? [];
  if (namespace === undefined) return undefined;
  const query = new URLSearchParams(search);
  if (name === undefined) {
    const events = store.list({ apiVersion: "v1", kind: "Event", namespace });
    return { items: events.filter((event) => matchesFields(event, query.get("fieldSelector") ?? "")) };
  }
  const pod = store.get({ apiVersion: "v1", kind: "Pod", namespace, name });
  if (!pod) throw new ClusterError(404, "NotFound", `pods "${name}" not found`);
  return podLog(pod, query, write);
}
