// How a real API server reports a fault of one object or one kind, and that the fault stops nothing else.
import { once } from "node:events";
import { mkdtempSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, describe, it } from "vitest";
import { refOf } from "../../../src/base/object.ts";
import { definition } from "../../contract/objects.ts";
import { testRemote } from "../../git/remote.ts";
import { belay } from "../../support/cli.ts";
import { belayDocument, configMap, secret, workload } from "../../support/manifests.ts";
import { runBelay } from "../harness/belay.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { asFiles } from "../release/shop.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster();
});
afterAll(() => real?.stop());

async function repository(objects) {
  const namespace = await real.namespace("shop");
  const remote = testRemote(mkdtempSync(join(real.directory, "git-")));
  remote.push(asFiles(objects));
  const flags = ["--name", namespace, "--namespace", `belay-${namespace}`, "--default-namespace", namespace];
  const branch = `belay/${namespace}`;
  return {
    namespace,
    push: (...changed) => remote.push(asFiles(changed)),
    start: () => runBelay(real, remote.url, [...flags, "--lease-duration", "10s"]),
    log: () => remote.git("log", "--format=%B", `--branches=${branch}*`),
    status: () => belay(["status", "--repo", remote.url, "--name", namespace]),
    other: async () => (await real.api.get({ apiVersion: "v1", kind: "ConfigMap", namespace, name: "other" }))?.data.a,
  };
}

function withContainer(image: string, fields: object) {
  const object = workload(image);
  Object.assign(object.spec.template.spec.containers[0], fields);
  return object;
}

const twice = { env: ["1", "2"].map((value) => ({ name: "A", value })) };

describe.concurrent("a malformed object", () => {
  it.for([
    ["a variable named twice", withContainer("web:v1", twice)],
    ["a misspelt field", withContainer("web:v1", { imagePulPolicy: "Always" })],
    ["a value of the wrong type", withContainer("web:v1", { env: [{ name: "A", value: 1 }] })],
    ["a quantity that is not one", withContainer("web:v1", { resources: { limits: { memory: "1GB" } } })],
    ["a number that is too large", withContainer("web:v1", { ports: [{ containerPort: 1.5 }] })],
    ["a Secret that is not base64", { ...secret("s", undefined), data: { a: "not base64!" } }],
    ["a Secret whose value is a word of the error", { ...secret("s", { a: "object" }), dat: {} }],
    ["more than etcd can store", withContainer("web:v1", { args: ["a".repeat(2_500_000)] })],
  ])("with %s is no outage", async ([, object], { expect }) => {
    const metadata = { ...object.metadata, namespace: await real.namespace("bad") };
    const error = await real.api.apply({ ...object, metadata }).catch((thrown) => thrown);
    expect(error, error.message).toMatchObject({ transient: false });
  });

  it("is refused as a new version, with the server's reason in git", async ({ expect }) => {
    const policy = belayDocument("RolloutPolicy", "all", { targets: [{ kind: "Deployment" }] });
    const shop = await repository([policy, workload("web:v1"), workload("api:v1")]);
    const running = shop.start();
    await running.until(() => shop.log().includes("Belay-Event: synced"));
    const misspelt = withContainer("api:v2", { imagePulPolicy: "Always" });
    shop.push(withContainer("web:v2", twice), misspelt, configMap("other", { a: "1" }));
    await running.until(() => shop.log().match(/Belay-Event: failed/g)?.length === 2);
    const { code, stdout } = await shop.status();
    expect(stdout).toContain("duplicate entries for key");
    expect(stdout).toContain("imagePulPolicy");
    expect([code, await shop.other()]).toEqual([1, "1"]);
    await running.kill();
  });
});

it("reports a kind whose conversion webhook is down, and syncs the others at once", async (test) => {
  const { expect } = test;
  const webhook = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
  test.onTestFinished(() => void webhook.close());
  await once(webhook, "listening");
  const crd = definition("Widget", { versions: ["v1", "v2"] });
  await real.api.apply(crd);
  const widget = { apiVersion: "example.com/v2", kind: "Widget", metadata: { name: "w" }, spec: {} };
  const shop = await repository([widget, configMap("other", { a: "1" })]);
  const first = shop.start();
  await first.until(async () => shop.log().includes("Belay-Event: synced") && (await shop.other()) === "1");
  await first.kill("SIGTERM");

  const clientConfig = { url: `https://127.0.0.1:${webhook.address().port}` };
  const conversion = { strategy: "Webhook", webhook: { conversionReviewVersions: ["v1"], clientConfig } };
  await real.api.patch(refOf(crd), { spec: { conversion } });
  const unreadable = () => real.api.get({ ...refOf(widget), namespace: shop.namespace }).then(() => false, Boolean);
  await expect.poll(unreadable, { timeout: 60_000 }).toBe(true);
  shop.push(configMap("other", { a: "2" }));
  const second = shop.start();
  await second.until(() => second.output.includes("leading as"));
  await expect.poll(shop.other, { timeout: 15_000 }).toBe("2");
  await second.until(() => shop.log().includes("1 refused"));
  const { code, stdout } = await shop.status();
  expect([code, stdout]).toEqual([1, expect.stringMatching(/Widget\/w.*conversion webhook/s)]);
  await second.kill();
});
