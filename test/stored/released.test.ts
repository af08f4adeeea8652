// Each JSON file here is what a released Belay had stored in mid-release (see capture.ts). This one must continue it.
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { describe, expect, it, onTestFinished } from "vitest";
import { Scenario } from "../support/scenario.ts";

const FILES = readdirSync(new URL(".", import.meta.url)).filter((name) => name.endsWith(".json"));

async function restore(file: string): Promise<Scenario> {
  const { atMs, commits, objects } = JSON.parse(readFileSync(new URL(file, import.meta.url), "utf8"));
  const shop = new Scenario({});
  onTestFinished(() => shop.close());
  await shop.advance(atMs - shop.clock.now());
  // A commit's name depends on how many were made before it, on any branch.
  for (let made = 0; made < commits.length; made++) {
    const named = ({ parent, message }) => createHash("sha1").update(`${made} ${parent} ${message}`).digest("hex");
    const { files, ...commit } = commits.find((each) => named(each) === each.revision);
    shop.remote.push(files, commit);
  }
  for (const object of objects) shop.cluster.store.put(object);
  await shop.advance("5s");
  shop.startController();
  await shop.until(() => shop.leading);
  return shop;
}

describe.each(FILES)("what is stored in %s", (file) => {
  it("opens with no object of the user's rewritten, and its unpushed entry reaches git once", async () => {
    const shop = await restore(file);
    await shop.advance("20s");
    expect(shop.cluster.writes.filter((write) => write.includes(" shop/") && !/canary/.test(write))).toEqual([]);
    expect(shop.log()).toEqual(["started", "stage", "stage"]);
    expect(shop.traffic()).toEqual({ "web:v1": 50, "web:v2": 50 });
  });

  it("has its release promoted, its quarantine kept, and its earlier versions remembered", async () => {
    const shop = await restore(file);
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "stage", "promoted"]);
    expect([shop.pods(), shop.live("ConfigMap", "web").data]).toEqual([{ "web:v2": 2 }, { MARK: "new" }]);
    expect([shop.status("api").phase, shop.pods("api")]).toEqual(["quarantined", { "api:v2": 2 }]);
    await shop.push("api:v1");
    await shop.settle();
    expect(shop.log("api").slice(-3)).toEqual(["rolled-back", "started", "promoted"]);
    expect([shop.leftovers(), shop.dropped()]).toEqual([[], 0]);
  });

  it("tells from the status files alone what is stable and what has failed", async () => {
    const shop = await restore(file);
    await shop.loseRecords();
    await shop.settle();
    expect([shop.status("api").phase, shop.pods("api")]).toEqual(["quarantined", { "api:v2": 2 }]);
    expect([shop.pods(), shop.leftovers()]).toEqual([{ "web:v2": 2 }, []]);
  });
});
