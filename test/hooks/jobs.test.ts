import { expect, it } from "vitest";
import { ClusterError } from "../../src/cluster/port.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";
import { Sandbox } from "../../src/sandbox/sandbox.ts";
import { service } from "../contract/objects.ts";
import { CONTEXT, parseHook, setUpHooks } from "./fixtures.ts";

const job = (image: string, env?: object[]) => ({ template: { spec: { containers: [{ name: "test", image, env }] } } });

function running() {
  const clock = new VirtualClock();
  const sandbox = new Sandbox(clock);
  const given = setUpHooks({ clock, cluster: sandbox.cluster });
  sandbox.start(given.life.signal);
  const jobs = () => sandbox.cluster.store.list({ apiVersion: "batch/v1", kind: "Job" });
  return { ...given, jobs, run: (fields, context = {}) => clock.run(given.call(fields, context)) };
}

it("runs a Job with the canary's address in its environment, and passes when the Job succeeds", async () => {
  const { run, jobs } = running();
  const own = { name: "RELEASE_ID", value: "mine" };
  const result = await run(
    { name: "Smoke test!", job: job("test:v1", [own]) },
    { canaryService: service("default", "web-canary") },
  );
  expect(result).toMatchObject({ ok: true });
  const [{ metadata, spec }] = jobs();
  expect(metadata).toMatchObject({
    name: expect.stringMatching(/^web-smoke-test-[0-9a-f]{16}$/),
    labels: { "belay/instance": "prod", "belay/role": "hook" },
  });
  const { env } = spec.template.spec.containers[0];
  expect(env).toContainEqual({ name: "CANARY_URL", value: "http://web-canary.default.svc:9898" });
  expect(env.filter(({ name }) => name === own.name)).toEqual([own]);
});

it.each([
  ["test:v1-crash", /failed \(BackoffLimitExceeded\): container test exited with 1$/],
  ["test:v1-missing", /did not finish in 30s: container test is in ImagePullBackOff$/],
])("says why a Job of %s does not pass", async (image, why) => {
  expect(await running().run({ job: job(image), timeout: "30s" })).toMatchObject({
    ok: false,
    message: expect.stringMatching(why),
  });
});

it("finds the same Job after a restart, and keeps only a hook's latest", async () => {
  const { clock, hooks, restart, life, jobs, run } = running();
  const fields = { job: job("test:v1-start20000") };
  const killed = new AbortController();
  const first = hooks.call(parseHook(fields), CONTEXT, killed.signal);
  await clock.advance(5000);
  killed.abort("killed");
  await expect(first).rejects.toBe("killed");
  const uids = () => jobs().map(({ metadata }) => metadata.uid);
  const before = uids();
  expect(await clock.run(restart().call(parseHook(fields), CONTEXT, life.signal))).toMatchObject({ ok: true });
  expect(uids()).toEqual(before);
  await run(fields, { callId: "call-2" });
  expect(uids()).toHaveLength(1);
  expect(uids()).not.toEqual(before);
});

it("retries through an outage of the API server, but fails if the API server rejects the Job", async () => {
  const { clock, cluster, run } = running();
  const untilMs = clock.now() + 10_000;
  cluster.intercept = () => {
    if (clock.now() < untilMs) throw new ClusterError(0, "Unreachable", "down");
  };
  expect(await run({ job: job("test:v1") })).toMatchObject({ ok: true });
  cluster.intercept = () => Promise.reject(new ClusterError(403, "Forbidden", "jobs are forbidden"));
  expect(await run({ job: job("test:v1") })).toEqual({ ok: false, message: "jobs are forbidden" });
});

it("deletes the Jobs of the release that ends, and no others", async () => {
  const { run, hooks, life, jobs } = running();
  await run({ job: job("test:v1") });
  await run({ job: job("test:v2") }, { workload: { ...CONTEXT.workload, name: "cart" } });
  await hooks.end(CONTEXT, life.signal);
  await hooks.end(CONTEXT, life.signal);
  expect(jobs()).toMatchObject([{ metadata: { name: expect.stringMatching(/^cart-/) } }]);
});
