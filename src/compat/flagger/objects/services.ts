import type { KubeObject } from "../../../base/object.ts";
import { listOf, specOf, templateOf } from "../../../base/pod-template.ts";
import { fieldsOf, itemsOf } from "../../../base/value.ts";
import { findObject, type ParsedCanary, primaryName } from "../canary.ts";
import type { CanaryService } from "../schema.ts";
import { addEdit } from "./edits.ts";

const SIDECARS = ["istio-proxy", "envoy"];

interface Port {
  name: string;
  port: number;
  protocol: string;
  targetPort: number | string;
}

function discoveredPorts(workload: KubeObject, main: Port): Port[] {
  const containers = listOf(templateOf(workload).spec?.containers).filter(({ name }) => !SIDECARS.includes(name));
  const found = containers.flatMap((container) =>
    listOf(container.ports).flatMap(({ name, containerPort: port }, index): Port[] => {
      if (main.targetPort === port || main.targetPort === name || main.port === port) return [];
      return [{ name: name || `tcp-${container.name}-${index}`, port, protocol: "TCP", targetPort: port }];
    }),
  );
  const all = [main, ...found];
  return found.filter((port) => all.find((one) => one.name === port.name || one.port === port.port) === port);
}

/** Each Service has the selector's label with its own name as the value, which is what ServiceMonitors match. */
export function metadataOf({ label, spec }: ParsedCanary, side: "apex" | "primary" | "canary", name: string): object {
  const { labels, annotations } = spec.service?.[side] ?? {};
  return { labels: { ...labels, ...(label && { [label[0]]: name }) }, annotations };
}

/**
 * Adds the Service that clients call and its alias `-primary`. Both select the target's pods,
 * so a release pins them together: to stable in its stages, and to the canary while stable is replaced.
 */
export function addServices(canary: ParsedCanary, service: CanaryService, workload: KubeObject): void {
  const { out, apex, label } = canary;
  const { port, portName: name, targetPort, appProtocol, trafficDistribution, headless, portDiscovery } = service;
  const main = { name, port, protocol: "TCP", targetPort: targetPort || port, appProtocol };
  const ports = [main, ...(portDiscovery ? discoveredPorts(workload, main) : [])];
  const selector = Object.fromEntries(label ? [label] : []);
  for (const [side, name] of [
    ["apex", apex],
    ["primary", primaryName(apex)],
  ] as const) {
    const written = findObject(canary, "v1", "Service", name);
    if (!written) {
      const spec = { selector, ports, clusterIP: headless ? "None" : undefined, trafficDistribution };
      out.add({ apiVersion: "v1", kind: "Service", metadata: { name, ...metadataOf(canary, side, name) }, spec });
      continue;
    }
    // Of a Service that it did not make, Flagger replaces the selector and the ports, and keeps node ports.
    const nodePortOf = (wanted: string): unknown =>
      itemsOf(specOf(written).ports)
        .map(fieldsOf)
        .find((one) => one.name === wanted)?.nodePort;
    addEdit(canary, written, ["spec", "selector"], selector);
    addEdit(
      canary,
      written,
      ["spec", "ports"],
      ports.map((one) => ({ ...one, nodePort: nodePortOf(one.name) })),
    );
  }
}
