// Renders the releases of a commit, several at a time, until each has seen the CRDs that the others bring.
import { mapConcurrently } from "../../../base/parallel.ts";
import { catchAsFinding, type DocumentBatch } from "../batch.ts";
import type { RenderPass } from "../port.ts";
import { ChartStore } from "./chart/store.ts";
import { resolveInputs } from "./inputs.ts";
import { OutputCache } from "./output-cache.ts";
import { MAX_PROCESSES, processCount } from "./processes.ts";
import type { HelmRelease } from "./release.ts";
import { type JobContext, ReleaseJob } from "./release-job.ts";

/** Each round lets a chart see the CRDs that another one gave only because it saw those of a third. */
const MAX_ROUNDS = 5;

/** The job, or the batch that says why the release cannot be rendered. */
async function startJob(release: HelmRelease, context: JobContext): Promise<ReleaseJob | { batch: DocumentBatch }> {
  let job: ReleaseJob | undefined;
  const batch = await catchAsFinding(release.document.at, async () => {
    job = new ReleaseJob(release, await resolveInputs(release, context.pass), context);
    return { documents: [], findings: [] };
  });
  return job ?? { batch };
}

/** One batch for each release, in order. */
export async function renderReleases(releases: readonly HelmRelease[], pass: RenderPass): Promise<DocumentBatch[]> {
  const cache = pass.renderCacheDir && !pass.cluster ? new OutputCache(pass.renderCacheDir, pass.env) : undefined;
  const context = { pass, charts: new ChartStore(), cache };
  const all = await mapConcurrently(releases, (release) => startJob(release, context), MAX_PROCESSES);
  const jobs = all.filter((job) => job instanceof ReleaseJob);
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const fromCharts = [...new Set(jobs.flatMap(({ entries }) => entries))];
    const outdated: ReleaseJob[] = [];
    for (const job of jobs) if (!(await job.isCurrent(fromCharts))) outdated.push(job);
    if (outdated.length === 0) break;
    await mapConcurrently(outdated, (job) => job.render(fromCharts), processCount());
  }
  await cache?.trim();
  return all.map(({ batch }) => batch as DocumentBatch);
}
