import { createHmac } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { systemClock } from "../../src/base/clock.ts";
import { secretReader } from "../../src/cluster/secrets.ts";
import { createController } from "../../src/controller/controller.ts";
import { httpTransport } from "../../src/notify/http.ts";
import { createNotifier } from "../../src/notify/notifier.ts";
import { filesOf } from "../support/branch.ts";
import { belayDocument, SHOP, secret, service, workload } from "../support/manifests.ts";
import { freshShop, portsOf } from "./shop.ts";

async function receiver() {
  const posts: { signature: unknown; body: string }[] = [];
  const server = createServer(async (request, response) => {
    posts.push({ signature: request.headers["x-signature"], body: Buffer.concat(await request.toArray()).toString() });
    response.end();
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  return { posts, address: `http://127.0.0.1:${(server.address() as AddressInfo).port}/hook` };
}

test("a failed release reaches the policy's channel over HTTP, signed, once, and with its revert", async () => {
  const { posts, address } = await receiver();
  const alerts = [{ channel: "pager", severity: "error" }];
  const documents = [
    belayDocument("RolloutPolicy", "shop", { targets: [{ namespace: "shop" }], alerts }),
    belayDocument("AlertChannel", "pager", { type: "webhook", secretRef: { namespace: "shop", name: "pager" } }),
  ];
  const objects = [SHOP, workload("web:v1"), service("web"), secret("pager", { address, token: "signing-key" })];
  const shop = freshShop(filesOf([...objects, ...documents]));
  const ports = portsOf(shop);
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  // Virtual time must not advance while a real request is in flight.
  const sent: Promise<unknown>[] = [];
  const transport = (post, signal) => {
    const reply = httpTransport(systemClock)(post, signal);
    sent.push(reply);
    return reply;
  };
  const readSecret = secretReader(shop.cluster, "belay-system");
  const notifier = (term) => createNotifier({ ...ports, ...term, instance: "default", readSecret, transport });
  const controller = createController({ ...ports, notifier }, { lease: false });
  void controller.run(stop.signal);
  await shop.until(() => controller.leading()?.idle());
  await shop.advance("30s");

  await shop.push("web:v2-crash");
  await shop.until(() => sent.length > 0);
  await Promise.all(sent);
  await shop.advance("1m");

  expect(sent).toHaveLength(1);
  const [{ body, signature }] = posts;
  expect(signature).toBe(`sha256=${createHmac("sha256", "signing-key").update(body).digest("hex")}`);
  expect(JSON.parse(body)).toMatchObject({
    event: "rolled-back",
    workload: "shop/Deployment/web",
    text: expect.stringContaining(`reverted in ${shop.reverts()[0].revision.slice(0, 7)}`),
  });
});
