import type { Router } from "../router.ts";
import { counterAndHistogram, SERVER_ERROR } from "../series.ts";
import { isSplitOf, trafficSplit, weightedSplits } from "./smi.ts";

/** OSM writes `_` for `-` and `.` in the label values of these series, and some scrape configurations undo that. */
function eitherSpelling(name = ""): { pattern: string } {
  return { pattern: name.replace(/[-.]/g, "[-._]") };
}

export const osm: Router = {
  title: "Open Service Mesh",
  retired: "archived by the CNCF in 2023",
  capabilities: { weight: "whole", match: [] },
  routeKinds: [trafficSplit("v1alpha2")],
  routeOptional: true,
  createdKinds: [trafficSplit("v1alpha2")],
  isRoute: isSplitOf,
  buildRouting: (context, { weight }) => weightedSplits(context, weight, "v1alpha2"),
  series: ({ workload }, side) =>
    counterAndHistogram(
      {
        counter: "osm_request_total",
        failed: { response_code: SERVER_ERROR },
        histogram: "osm_request_duration_ms",
        unit: "ms",
      },
      {
        destination_namespace: eitherSpelling(workload.metadata.namespace),
        destination_kind: workload.kind,
        destination_name: eitherSpelling(side.workload),
      },
    ),
  hasWorkloadSeries: true,
};
