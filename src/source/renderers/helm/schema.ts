import { z } from "zod";

export const EXACT_VERSION = /^v?\d+\.\d+\.\d+(-[\w.-]+)?(\+[\w.-]+)?$/;
export const REPOSITORY_URL = /^(https?|oci):\/\/[^\s@/]+(\/\S*)?$/;
export const CHART_NAME = /^\w[\w.-]*$/;

export const helmChartSpec = z.strictObject({
  chart: z.string().min(1).describe("A chart's folder or archive, relative to this file; with repository, its name."),
  repository: z
    .string()
    .regex(REPOSITORY_URL, "must be an https, http or oci URL with no credentials in it")
    .optional()
    .describe("A chart repository: an https, http or oci URL."),
  version: z
    .string()
    .regex(EXACT_VERSION, "must be one exact version, such as 1.4.2, so that a commit always means the same")
    .optional()
    .describe("The chart's exact version. Required with repository."),
  valuesFiles: z.array(z.string().min(1)).default([]).describe("Relative to this file. Later ones win."),
  values: z.record(z.string(), z.unknown()).default({}).describe("These win over the files."),
  includeCrds: z.boolean().default(true).describe("Also applies the chart's crds folder."),
  hooks: z
    .enum(["skip", "apply"])
    .optional()
    .describe("Install and upgrade hooks: left out, or applied as ordinary objects. Unset skips and warns."),
  kubeVersion: z
    .string()
    .regex(/^v?\d+\.\d+(\.\d+)?$/, "must be a version, such as 1.33.0")
    .optional()
    .describe("For .Capabilities.KubeVersion. By default, helm's own."),
  apiVersions: z
    .array(z.string().regex(/^[\w./-]+$/))
    .default([])
    .describe("Added to .Capabilities.APIVersions."),
});

export type HelmChartSpec = z.output<typeof helmChartSpec>;
