// Generates the Services that Flagger would have created for a Canary.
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

/**
 * Like Flagger, gives each Service the selector's label with the Service's name as its value. ServiceMonitors match on
 * it.
 */
export function metadataOf({ label, spec }: ParsedCanary, side: "apex" | "primary" | "canary", name: string): object {
  const { labels, annotations } = spec.service?.[side] ?? {};
  return { labels: { ...labels, ...(label && { [label[0]]: name }) }, annotations };
}

/**
 * Adds the Service that clients call, and its alias `<name>-primary`. Both select the target's pods, so a release pins
 * both: to stable during the stages, and to the canary while stable is updated.
 */
export function addServices(canary: ParsedCanary, service: CanaryService, workload: KubeObject): void {
  const { conversion, apex, label } = canary;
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
      conversion.add({
        apiVersion: "v1",
        kind: "Service",
        metadata: { name, ...metadataOf(canary, side, name) },
        spec,
      });
      continue;
    }
    // In an existing Service, Flagger replaces the selector and the ports but keeps node ports. Belay does the same.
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
