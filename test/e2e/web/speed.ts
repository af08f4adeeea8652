// Measures the overview page with 1,000 workloads. It reports CPU time on the page's main thread, which other load on
// the machine barely affects.
import { belayDocument, SHOP, workload } from "../../support/manifests.ts";
import { withDashboard } from "./with-dashboard.ts";

const nameOf = (index: number) => `service-${String(index).padStart(4, "0")}`;
const workloads = (count: number, tag: string) =>
  Array.from({ length: count }, (_, index) => workload(`${nameOf(index)}:${tag}`, { replicas: 1 }));
const policy = belayDocument("RolloutPolicy", "all", {
  targets: [{ namespace: "shop" }],
  stages: [{ weight: 50, duration: "1h" }],
});
const sandbox = { requestsPerSecond: 0, capacity: 5000 };

await withDashboard([SHOP, policy, ...workloads(1000, "v1")], { sandbox }, async ({ shop, browser, url }) => {
  const page = await browser.newPage();
  page.setDefaultTimeout(300_000);
  const session = await page.context().newCDPSession(page);
  await session.send("Performance.enable", { timeDomain: "threadTicks" });
  const busyMs = async () => {
    const { metrics } = await session.send("Performance.getMetrics");
    return 1000 * metrics.find(({ name }) => name === "TaskDuration").value;
  };
  /**
   * Waits until the page's text contains `sign` and has been painted. Playwright's own selectors would add to the
   * measured time.
   */
  const measure = async (what: string, sign: string, act: () => Promise<unknown>, fromMs?: number) => {
    const beforeMs = fromMs ?? (await busyMs());
    await act();
    const expression = `new Promise(function look(done) {
      if (!document.body.textContent.includes(${JSON.stringify(sign)})) setTimeout(look, 50, done);
      else requestAnimationFrame(() => requestAnimationFrame(done));
    })`;
    await session.send("Runtime.evaluate", { expression, awaitPromise: true });
    console.log(`${what}: ${Math.round((await busyMs()) - beforeMs)} ms`);
  };

  await measure("First load", "100 of 1,000 workloads", () => page.goto(url), 0);
  await page.keyboard.press("/");
  await measure("A key in the search, leaving 271", "100 of 271 workloads", () => page.keyboard.insertText("7"));
  await measure("Clearing the search", "100 of 1,000 workloads", () => page.keyboard.press("Backspace"));
  await measure("50 releases begin", "List all 50", async () => {
    await shop.commit({ put: workloads(50, "v2") });
    await shop.advance("5s");
  });
});
