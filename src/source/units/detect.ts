// What every read needs to know about units, so that a repository with none does not load the code that reads them.

import { deepEqual } from "../../base/digest.ts";
import type { Finding, SourceLocation } from "../../base/problem.ts";
import { plural } from "../../base/text.ts";
import { fieldsOf, itemsOf } from "../../base/value.ts";
import { unitSpec } from "../../policy/schema/include.ts";
import type { RendererDocument } from "../renderers/port.ts";
import type { Interpreter } from "./port.ts";

/** Another tool's document that goes to the cluster, because `--interpret` does not name the tool. */
export interface PassedThrough {
  interpreter: Interpreter;
  kind: string;
  at: SourceLocation;
}

/** Whether the document is an Include, or a chart that waits, is paused, marks its objects or needs other objects. */
export function needsUnit({ kind, spec }: RendererDocument): boolean {
  const { valuesFrom, secretRef } = fieldsOf(spec);
  if (kind === "Include" || itemsOf(valuesFrom).length > 0 || secretRef !== undefined) return true;
  const given = unitSpec.safeParse(spec).data;
  return given !== undefined && !deepEqual({ ...given, createNamespace: false }, unitSpec.parse({}));
}

/** One warning for the whole commit. */
export function passThroughWarnings(documents: readonly PassedThrough[]): Finding[] {
  if (documents.length === 0) return [];
  const tools = [...new Set(documents.map(({ interpreter }) => interpreter))];
  const kinds = [...new Set(documents.map(({ kind }) => kind))].join(", ");
  const titles = tools.map(({ title }) => title).join(" and ");
  const message =
    `${plural(documents.length, "document")} (${kinds}) can deploy nothing unless ${titles} ` +
    `${tools.length > 1 ? "run" : "runs"} in the cluster, and Belay cannot release the workloads behind them`;
  const flag = `--interpret ${tools.map(({ name }) => name).join(",")}`;
  const remedy = `With ${flag}, Belay reads and applies those workloads itself, and does not apply these documents.`;
  return [{ severity: "warning", message, remedy, at: documents[0]?.at }];
}
