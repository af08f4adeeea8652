// `npx tsx test/stored/capture.ts FILE` writes what this Belay has stored in mid-release, for later versions to open.
// A committed file stands for a released format, and must never be regenerated.
import { writeFileSync } from "node:fs";
import { refOf } from "../../src/base/object.ts";
import { filesOf } from "../support/branch.ts";
import { belayDocument, configMap, SHOP, secret, service, workload } from "../support/manifests.ts";
import { Scenario } from "../support/scenario.ts";

/** Using up this many UIDs first keeps the captured ones apart from those that a new sandbox gives out. */
const SPENT_UIDS = 5000;

const shop = new Scenario({});
for (let spent = 0; spent < SPENT_UIDS; spent++) {
  shop.cluster.api.delete(refOf(shop.cluster.api.create({ ...configMap("x", {}), metadata: { name: "x" } })));
}
const web = (image: string) => workload(image, { replicas: 2, configMaps: ["web"], secrets: ["web"] });
const stages = [20, 50].map((weight) => ({ weight, duration: "1m" }));
const policy = belayDocument("RolloutPolicy", "shop", {
  targets: [{ namespace: "shop" }],
  stages,
  onFailure: "quarantine",
});
const config = [configMap("web", { MARK: "old" }), secret("web", { TOKEN: "made-up" }), configMap("plain", { a: "b" })];
const api = [workload("api:v1", { replicas: 2 }), service("api")];
shop.remote.push(filesOf([SHOP, policy, web("web:v1"), service("web"), ...api, ...config]));
shop.startController();
await shop.settle();
for (const image of ["api:v2", "api:v3-crash"]) {
  await shop.push(image);
  await shop.settle();
}
await shop.commit({ put: [web("web:v2"), configMap("web", { MARK: "new" })] });
await shop.untilStage(0);
await shop.advance("5s");
// The second stage's entry is saved, and not pushed.
shop.remote.down = true;
await shop.untilStage(1);

const changes = (revision: string, parent: string | undefined) => {
  const [before, after] = [parent ? shop.remote.files(parent) : {}, shop.remote.files(revision)];
  return Object.fromEntries(Object.entries(after).filter(([path, text]) => before[path] !== text));
};
const commits = shop.remote.branches().flatMap((branch) =>
  shop.remote.log(branch).map(({ revision, parents, author, message }) => ({
    ...{ branch, revision, parent: parents[0], author, message },
    files: changes(revision, parents[0]),
  })),
);
const made = ["Event", "Pod", "Node"];
const objects = shop.cluster.store.all().filter(({ kind }) => !made.includes(kind));
const lines = (items: object[]) => items.map((item) => JSON.stringify(item)).join(",\n");
writeFileSync(
  process.argv[2],
  `{"atMs": ${shop.clock.now()},\n"commits": [\n${lines(commits)}\n],\n"objects": [\n${lines(objects)}\n]}\n`,
);
shop.close();
