import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, it } from "vitest";
import { z } from "zod";
import { ROUTERS } from "../../src/traffic/registry.ts";
import type { Router } from "../../src/traffic/router.ts";
import { INTERPRETED } from "../e2e/traffic/route-proxy.ts";
import { TRAEFIK_PROVIDERS } from "../e2e/traffic/traefik-proxy.ts";
import { contextOf, routesOf, SAMPLES } from "./samples.ts";

const PAGE = new URL("../../docs/routers.md", import.meta.url);
const STEPS = { whole: "1%", fine: "0.01%", all: "all or none" };

function table(head: string[], rows: string[][]): string {
  return [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

/** Removes the padding that aligns a table's columns. */
const unpadded = (text: string) => text.replace(/ +\|/g, " |").replace(/-{4,}/g, "---").trim();

function testedBy(name: string, { routeKinds }: Router): string {
  if (name in TRAEFIK_PROVIDERS) return "real proxy";
  if (name === "replicas" || INTERPRETED.includes(name)) return "requests";
  return routeKinds.length > 0 && routeKinds.every(({ kind }) => kind === "Ingress") ? "Ingress schema" : "CRD";
}

function seriesOf(name: string, { series }: Router): string {
  const context = contextOf({ router: name }, routesOf(SAMPLES.find((sample) => sample.name === name)?.file));
  const requests = series?.(context, { workload: "web", service: "web", pods: "web" }).requests;
  return requests ? `\`${requests.split("{")[0]}\`` : "the application's";
}

const kinds = (all: { kind: string }[]) => [...new Set(all.map(({ kind }) => kind))].join(", ") || "-";

const TABLES: Record<string, string> = {
  abilities: table(
    ["Router", "For", "Weights", "Matches", "Mirror", "Sticky", "Tested by"],
    [...ROUTERS].map(([name, router]) => {
      const { weight, match, mirror, affinity } = router.capabilities;
      const title = router.retired ? `${router.title} (**retired**: ${router.retired})` : router.title;
      const can = [
        name === "replicas" ? "by pods" : STEPS[weight],
        match.join(", ") || "-",
        mirror ? STEPS[mirror] : "-",
        affinity ? "yes" : "-",
      ];
      return [`\`${name}\``, title, ...can, testedBy(name, router)];
    }),
  ),
  objects: table(
    ["Router", "Route in git", "May create", "Series of the built-in metrics"],
    [...ROUTERS].map(([name, router]) => [
      `\`${name}\``,
      kinds(router.routeKinds) + (router.routeOptional && router.routeKinds.length > 0 ? " (optional)" : ""),
      kinds(router.createdKinds),
      seriesOf(name, router),
    ]),
  ),
  options: table(
    ["Router", "Option", "Values", "Default", "Meaning"],
    [...ROUTERS].flatMap(([name, { options }]) =>
      Object.entries((options && z.toJSONSchema(options, { io: "input" }).properties) ?? {}).map(([key, field]) => {
        const { enum: values, default: initial, description = "" } = field as z.core.JSONSchema.JSONSchema;
        return [
          `\`${name}\``,
          `\`${key}\``,
          values?.join(", ") ?? "text",
          initial ? `\`${initial}\`` : "-",
          description,
        ];
      }),
    ),
  ),
};

it("the tables in docs/routers.md match the code (vitest --update rewrites them)", async () => {
  const page = Object.entries(TABLES).reduce(
    (text, [name, rows]) =>
      text.replace(new RegExp(`(?<=<!-- ${name} -->\n)(\\|.*\n)*`), (written) =>
        unpadded(written) === rows ? written : `${rows}\n`,
      ),
    readFileSync(PAGE, "utf8"),
  );
  for (const rows of Object.values(TABLES)) expect(unpadded(page)).toContain(rows);
  await expect(page).toMatchFileSnapshot(fileURLToPath(PAGE));
});
