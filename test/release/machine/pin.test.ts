import { describe, expect, it } from "vitest";
import { service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

describe("the pin", () => {
  const shared = { ...service("both"), spec: { selector: { tier: "front" }, ports: [{ port: 80, targetPort: 8080 }] } };
  const tiered = (image: string) => {
    const object = workload(image);
    object.spec.template.metadata = { labels: { ...object.metadata.labels, tier: "front" } };
    return object;
  };
  const objects = [shared, tiered("web:v1"), tiered("api:v1")];

  it("is never put on a Service that also selects another workload, and a canary with no router goes on without it", async () => {
    const shop = await scenario({ stages: [50], objects });
    await shop.push("web:v2");
    await shop.until(() => shop.live("Service", "web").spec.selector["belay/track"]);
    expect(shop.live("Service", "both").spec.selector).toEqual({ tier: "front" });
    await shop.settle();
    expect(shop.log().at(-1)).toBe("promoted");
  });

  it("cannot be put on a shared Service, so a release that needs it fails, and starts once the Service is fixed", async () => {
    const shop = await scenario({ policy: { strategy: "blue-green" }, objects });
    await shop.push("web:v2");
    await shop.settle();
    expect(shop.entries().at(-1).message).toContain("Service both also selects shop/Deployment/api");
    expect(shop.reverts()).toEqual([]);
    await shop.edit("Service", "both", (both) => Object.assign(both.spec, { selector: { app: "api" } }));
    await shop.settle();
    expect(shop.log()).toEqual(["failed", "started", "stage", "promoted"]);
  });

  it("cannot be put on a Service that is not in the repository, so a release that needs it fails", async () => {
    const shop = await scenario({ policy: { strategy: "blue-green" } });
    await shop.cluster.create({ ...service("extra"), spec: service("web").spec });
    await shop.push("web:v2");
    await shop.settle();
    expect(shop.entries().at(-1).message).toContain("Service extra is not in the repository");
  });

  it("keeps stable paused, so that a restart cannot empty the Service", async () => {
    const shop = await scenario({ stages: [{ duration: "2m" }], policy: { strategy: "blue-green" } });
    const before = shop.podUids("web:v1");
    await shop.push("web:v2");
    await shop.untilStage(0);
    const restart = {
      spec: { template: { metadata: { annotations: { "kubectl.kubernetes.io/restartedAt": "now" } } } },
    };
    await shop.cluster.patch({ apiVersion: "apps/v1", kind: "Deployment", namespace: "shop", name: "web" }, restart, {
      fieldManager: "kubectl-rollout",
    });
    await shop.advance("1m");
    expect(shop.podUids("web:v1")).toEqual(before);
    await shop.settle();
    expect(shop.dropped()).toBe(0);
  });
});
