import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { loadAll } from "js-yaml";
import { toolPath } from "../harness/tools.ts";

export const CHART = fileURLToPath(new URL("../../../charts/belay", import.meta.url));

/** Resolves with stdout. Rejects, with stderr in the message, when helm fails. */
export async function helm(args: string[], values: object): Promise<string> {
  const sets = Object.entries(values).map(([key, value]) => `--set-json=${key}=${JSON.stringify(value)}`);
  return (await promisify(execFile)(toolPath("helm"), [...args, ...sets])).stdout;
}

export async function render(values: object = {}) {
  const all = { "repo.url": "https://git.example.com/shop/deploy.git", ...values };
  return loadAll(await helm(["template", "belay", CHART, "--namespace=belay-system"], all)).filter(Boolean);
}
