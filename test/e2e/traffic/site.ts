import { vi } from "vitest";
import type { KubeObject } from "../../../src/base/object.ts";
import { testRemote } from "../../git/remote.ts";
import { belay } from "../../support/cli.ts";
import { belayDocument, service, workload } from "../../support/manifests.ts";
import { inNamespace } from "../../traffic/samples.ts";
import { runBelay } from "../harness/belay.ts";
import { type ClusterOptions, startCluster } from "../harness/cluster.ts";
import { installCrds } from "./crds.ts";

const WAIT_OPTIONS = { timeout: 200_000, interval: 100 };
const OPERATOR = { GIT_AUTHOR_NAME: "Operator", GIT_AUTHOR_EMAIL: "operator@example.com" };

export type Site = Awaited<ReturnType<typeof startSite>>;

/** Starts a cluster, a repository and the real controller. Each test deploys the sample app in its own namespace. */
export async function startSite(options: ClusterOptions, crds: string[]) {
  const real = await startCluster({ nodes: 2, ...options });
  await installCrds(real, crds);
  const remote = testRemote(real.directory);
  remote.push({ "README.md": "Shops\n" });
  const controller = runBelay(real, remote.url);
  let commands: Promise<unknown> = Promise.resolve();
  let log = { atMs: 0, lines: [] as string[] };

  /** Returns the log as `<workload> <event>`, oldest first. Many tests poll it, so reads are throttled. */
  function readLog(): string[] {
    if (Date.now() - log.atMs < 1000) return log.lines;
    const trailer = (key: string) => `%(trailers:key=Belay-${key},valueonly,separator=%x2C)`;
    const format = `--format=${trailer("Workload")} ${trailer("Event")} %s`;
    log = { atMs: Date.now(), lines: remote.git("log", "--reverse", format, "--branches=belay/*").split("\n") };
    return log.lines;
  }

  async function shop(prefix: string, policy: object, declared: KubeObject[]) {
    const namespace = await real.namespace(prefix);
    const commit = (name: string, objects: KubeObject[]) => {
      const documents = inNamespace(namespace, objects).map((object) => JSON.stringify(object, null, 1));
      remote.push({ [`${namespace}/${name}.yaml`]: `${documents.join("\n---\n")}\n` });
    };
    const entries = () => readLog().filter((line) => line.startsWith(`${namespace}/`));
    const events = () => entries().flatMap((line) => line.split(" ")[1] || []);
    const until = async (condition: () => unknown) => {
      await vi.waitUntil(condition, WAIT_OPTIONS).catch((cause) => {
        const said = controller.output.split("\n").filter((line) => line.includes(namespace));
        throw new Error(`${namespace} never reached ${condition}\n${[...entries(), ...said.slice(-10)].join("\n")}`, {
          cause,
        });
      });
    };
    const setPolicy = (spec: object) =>
      commit("policy", [belayDocument("RolloutPolicy", namespace, { targets: [{ namespace }], drain: "2s", ...spec })]);
    setPolicy(policy);
    if (declared.length > 0) commit("routes", declared);
    return {
      namespace,
      commit,
      setPolicy,
      events,
      until,
      /** Commits `web` with this image. */
      push: (image: string, replicas = 1) => commit("web", [workload(image, { replicas }), service("web")]),
      untilEvent: (event: string, count = 1) => until(() => events().filter((each) => each === event).length >= count),
      /** Commands are sent one at a time, because pushes to the status branch would conflict. */
      async command(verb: string) {
        const sent = commands.then(() => belay([verb, `${namespace}/web`, "--repo", remote.url], { env: OPERATOR }));
        commands = sent;
        const { code, stderr } = await sent;
        if (code !== 0) throw new Error(stderr);
      },
    };
  }

  return { real, remote, shop };
}
