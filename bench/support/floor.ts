import { Agent, request } from "node:https";
import type { KubeObject } from "../../src/base/object.ts";
import type { TestCluster } from "../../test/e2e/harness/cluster.ts";
import { type Cost, costOf } from "./usage.ts";

const CONNECTIONS = 16;

function pathOf({ apiVersion, kind, metadata }: KubeObject): string {
  const resource = kind.toLowerCase() + (kind.endsWith("s") ? "es" : "s");
  return `/${apiVersion === "v1" ? "api" : "apis"}/${apiVersion}/namespaces/${metadata.namespace}/${resource}/${metadata.name}`;
}

/** The least that any client could do: server-side applies of JSON made beforehand, whose replies are not read. */
export async function applyReadyMade({ controlPlane }: TestCluster, objects: KubeObject[]): Promise<Cost> {
  const agent = new Agent({ keepAlive: true, ca: controlPlane.tls.cert });
  const headers = {
    authorization: `Bearer ${controlPlane.token("belay")}`,
    "content-type": "application/apply-patch+yaml",
  };
  const queue = objects
    .map((object) => ({
      url: `${controlPlane.server}${pathOf(object)}?fieldManager=floor&force=true&fieldValidation=Strict`,
      body: Buffer.from(JSON.stringify(object)),
    }))
    .values();
  const lane = async (): Promise<void> => {
    for (const { url, body } of queue) {
      const status = await new Promise((resolve, reject) =>
        request(url, { method: "PATCH", agent, headers }, (reply) =>
          reply.resume().on("end", () => resolve(reply.statusCode)),
        )
          .on("error", reject)
          .end(body),
      );
      if (status !== 201) throw new Error(`${url} answered ${status}`);
    }
  };
  return costOf(() => Promise.all(Array.from({ length: CONNECTIONS }, lane))).finally(() => agent.destroy());
}
